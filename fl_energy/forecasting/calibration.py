"""Conformal calibration: each quantile is shifted until it has its level on the validation period."""

import math
from collections.abc import Sequence

import numpy as np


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
