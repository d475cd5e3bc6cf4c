"""The baseline that knows only what is usual for the time of day and of the year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.memo import memoised

# With fewer readings of a time of day in a month and its two neighbours, the whole year counts.
_ENOUGH = 28
# So many of them outrank an earlier table.
_ENOUGH_TO_RENEW = 5


def fit_climatology(
    series: SiteSeries,
    readings: np.ndarray,
    levels: Sequence[float],
    kind: str | None,
    earlier: np.ndarray | None = None,
) -> np.ndarray:
    """By month, step of the day and output: the mean and the quantiles of `readings`, which begin with the series."""
    months, slots, steps_a_day = day_places(series, kind)
    # Sorted once, they are quick to sort for each month.
    order = np.argsort(readings)
    readings, months, slots = readings[order], months[order], slots[order].astype(np.min_scalar_type(steps_a_day))
    of_all, _ = means_and_quantiles(readings, np.zeros_like(slots), 1, levels)
    of_the_year, counts = means_and_quantiles(readings, slots, steps_a_day, levels)
    of_the_year = np.where(counts[:, None] > 0, of_the_year, of_all)
    table = np.empty((12, steps_a_day, 1 + len(levels)), np.float32)
    for month in range(12):
        near = (months - month + 1) % 12 <= 2
        of_the_season, counts = means_and_quantiles(readings[near], slots[near], steps_a_day, levels)
        otherwise, enough = (of_the_year, _ENOUGH) if earlier is None else (earlier[month], _ENOUGH_TO_RENEW)
        table[month] = np.where(counts[:, None] >= enough, of_the_season, otherwise)
    return table


def means_and_quantiles(
    readings: np.ndarray, slots: np.ndarray, count: int, levels: Sequence[float], on_new_days: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """By slot, with how many readings each has. `on_new_days` widens few readings' quantiles to keep their level."""
    measured = ~np.isnan(readings)
    readings, slots, level = readings[measured], slots[measured], np.array(levels, float)
    counts = np.bincount(slots, minlength=count)
    if not readings.size:
        return np.full((count, 1 + len(levels)), np.nan), counts
    ordered, last = readings[np.lexsort((readings, slots))], np.maximum(counts - 1, 0)[:, None]
    ranks = np.clip(level * (last + 2) - 1, 0, last) if on_new_days else level * last
    quantiles = np.interp((np.cumsum(counts) - counts)[:, None] + ranks, np.arange(len(ordered)), ordered)
    return np.column_stack([np.bincount(slots, readings, count) / np.maximum(counts, 1), quantiles]), counts


def climatology(table: np.ndarray, features: SiteFeatures, origins: np.ndarray, kind: str | None) -> np.ndarray:
    positions, (months, slots, _) = features.lead_positions(origins), day_places(features.series, kind)
    return table[months[positions], slots[positions]].astype(float) * features.level_at(origins)[:, None, None]


def day_places(series: SiteSeries, kind: str | None) -> tuple[np.ndarray, np.ndarray, int]:
    """Each step's month and step of the day, and how many steps a day has."""
    times = series.times if kind in ("pv", "wind") else series.local_times()
    return *places_in_the_year(times, series.step), -(-pd.Timedelta(days=1) // series.step)


@memoised
def places_in_the_year(times: pd.DatetimeIndex, step: pd.Timedelta) -> tuple[np.ndarray, np.ndarray]:
    wall = times.tz_localize(None)
    return wall.month.to_numpy() - 1, ((wall - wall.normalize()) // step).to_numpy()
