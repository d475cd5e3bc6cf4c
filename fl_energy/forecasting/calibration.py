"""What a site fits on its validation period: conformal shifts of the quantiles, and an ensemble's weights."""

import math
from collections.abc import Sequence

import numpy as np

# With this many days of validation, the best weights and equal ones count the same.
_DAYS_OF_DOUBT = 60


def fit_shifts(
    actual: np.ndarray, raw: np.ndarray, by_day: np.ndarray, levels: Sequence[float], by_lead: bool = True
) -> np.ndarray:
    """Shifts by night or day, lead and level. `raw` is by window, lead and level; the others by window and lead."""
    if not by_lead:
        return fit_shifts(actual.reshape(-1, 1), raw.reshape(-1, 1, len(levels)), by_day.reshape(-1, 1), levels)
    residuals = actual[..., None] - raw
    measured = ~np.isnan(actual)
    # With fewer rows than this, the outermost level has no row beyond it.
    enough = math.ceil(1 / min(min(levels), 1 - max(levels)))
    shifts = np.zeros((2, *raw.shape[1:]))
    for day, lead in np.ndindex(shifts.shape[:2]):
        alike = measured & (by_day == day)
        pools = (residuals[:, lead][alike[:, lead]], residuals[alike], residuals[measured])
        ordered = np.sort(next((pool for pool in pools if len(pool) >= enough), pools[-1]), axis=0)
        shifts[day, lead] = [ordered[_rank(level, len(ordered)) - 1, column] for column, level in enumerate(levels)]
    return shifts


def apply_shifts(raw: np.ndarray, by_day: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Sorted afterwards, so that quantiles never cross."""
    return np.sort(raw + np.where(by_day[..., None], shifts[1], shifts[0]), axis=-1)


def _rank(level: float, count: int) -> int:
    """Rounded away from the median, as split conformal prediction does to keep its coverage on new rows."""
    exact = round(level * (count + 1), 9)
    return min(max(math.floor(exact) if level < 0.5 else math.ceil(exact), 1), count)


def blend_weights(forecasts: np.ndarray, actual: np.ndarray, days: float, favoured: Sequence[bool] = ()) -> np.ndarray:
    """`forecasts` has a column per member. The weights of the least squared error, drawn towards equal ones.

    If some members are `favoured`, then towards equal weights of those alone.
    """
    members = forecasts.shape[1]
    equal = np.array(favoured) / sum(favoured) if any(favoured) else np.full(members, 1 / members)
    errors = forecasts - actual[:, None]
    if not errors.any():
        return equal
    # A forecast has no use for it, and should start quickly.
    from scipy.optimize import nnls

    # Fitting zero error and a sum of one gives weights in the best proportion (Lawson and Hanson, 1974).
    weights, _ = nnls(
        np.vstack([errors / np.linalg.norm(errors), np.ones(members)]), np.eye(1, len(errors) + 1, len(errors))[0]
    )
    trust = days / (days + _DAYS_OF_DOUBT)
    return trust * weights / weights.sum() + (1 - trust) * equal
