"""Quantiles from the errors that were known at each origin, by time of day."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fl_energy.forecasting.community.total_clock import DAY, settled

_HALF_LIFE_DAYS = 30.0
MEMORY = 120 * DAY
# The deviation of the weights by time of day.
_HOURS_ALIKE = 1.5
# How far a day's misses move a level, as in adaptive conformal inference (Gibbs and Candès, 2021).
_RATE = 0.03
_FEWEST_DAYS = 3
# Until then the sites' own intervals say all, and their errors are taken to be partly alike.
_DEVIATION_AT_FIRST = 1.5
_MOST_ERRORS = 6000

_APART = np.abs(np.subtract.outer(np.arange(24), np.arange(24)))
_LIKENESS = np.exp(-0.5 * (np.minimum(_APART, 24 - _APART) / _HOURS_ALIKE) ** 2)


def error_quantiles(rows: pd.DataFrame, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By row and level, and whether a row had errors to go by.

    `rows` are in order of origin, and have `error`, `hour`, `day` and `reach`. Only those of one reach are compared.
    """
    found, informed = np.tile(_DEVIATION_AT_FIRST * ndtri(levels), (len(rows), 1)), np.zeros(len(rows), bool)
    for own in rows.groupby("reach").indices.values():
        found[own], informed[own] = _day_by_day(rows.iloc[own], levels, found[own])
    return found, informed


def _day_by_day(rows: pd.DataFrame, levels: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors, hours, informed = rows["error"].to_numpy(), rows["hour"].to_numpy(), np.zeros(len(rows), bool)
    days, until = (((one - rows["time"].iloc[0]) / DAY).to_numpy() for one in (rows["time"], settled(rows["newest"])))
    by_time = np.flatnonzero(~np.isnan(errors))
    by_time = by_time[np.argsort(days[by_time], kind="stable")]
    aimed, judged = np.tile(levels, (24, 1)), 0
    for today in rows.groupby("day").indices.values():
        stop = int(np.searchsorted(days[by_time], until[today[0]], "right"))
        new, judged = by_time[judged:stop], stop
        if (new := new[informed[new]]).size:
            aimed = _corrected(aimed, levels, errors[new], found[new], hours[new])
        if not stop or days[by_time[stop - 1]] - days[by_time[0]] < _FEWEST_DAYS - 0.5:
            continue
        # Ages count from the newest error, so that a pause forgets nothing.
        ages = days[by_time[stop - 1]] - days[by_time[:stop]]
        known = by_time[:stop][ages < MEMORY / DAY]
        if len(known) > _MOST_ERRORS:
            known = np.random.default_rng(0).choice(known, _MOST_ERRORS, replace=False)
        known = known[np.argsort(errors[known], kind="stable")]
        recency = 0.5 ** ((days[by_time[stop - 1]] - days[known]) / _HALF_LIFE_DAYS)
        for hour in np.unique(hours[today]):
            weights = _LIKENESS[hour][hours[known]] * recency
            shares = (np.cumsum(weights) - weights / 2) / weights.sum()
            found[today[hours[today] == hour]] = np.interp(np.sort(aimed[hour]), shares, errors[known])
        informed[today] = True
    return found, informed


def _corrected(
    aimed: np.ndarray, levels: np.ndarray, errors: np.ndarray, quantiles: np.ndarray, hours: np.ndarray
) -> np.ndarray:
    """By hour: the levels to ask of the errors, raised where too few have stayed below."""
    # A tie, as at a plant's night, says nothing.
    lacking = np.where(errors[:, None] == quantiles, 0, levels - (errors[:, None] < quantiles))
    weights = _LIKENESS[:, hours]
    return np.asarray(np.clip(aimed + _RATE * weights @ lacking / np.maximum(weights.sum(axis=1), 1)[:, None], 0, 1))
