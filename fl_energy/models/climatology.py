"""The baseline that knows only what is usual for the time of day and of the year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.data.features import SiteFeatures

# With fewer readings of a time of day in a month and its two neighbours, the whole year counts.
_ENOUGH = 28


def fit_climatology(features: SiteFeatures, stop: int, levels: Sequence[float], kind: str | None) -> np.ndarray:
    """By month, step of the day and output: the mean and the quantiles of the readings up to `stop`."""
    months, slots, steps_a_day = _places(features, np.arange(stop), kind)
    readings = features.readings[:stop]
    measured = ~np.isnan(readings)
    table = np.empty((12, steps_a_day, 1 + len(levels)), np.float32)
    for slot in range(steps_a_day):
        rows = np.flatnonzero(measured & (slots == slot) if (measured & (slots == slot)).any() else measured)
        for month in range(12):
            near = rows[(months[rows] - month + 1) % 12 <= 2]
            pool = readings[near if len(near) >= _ENOUGH else rows]
            table[month, slot] = [pool.mean(), *np.quantile(pool, levels)]
    return table


def climatology(table: np.ndarray, features: SiteFeatures, origins: np.ndarray, kind: str | None) -> np.ndarray:
    positions = features.lead_positions(origins)
    months, slots, _ = _places(features, positions.ravel(), kind)
    return table[months, slots].reshape(*positions.shape, -1).astype(float)


def _places(features: SiteFeatures, positions: np.ndarray, kind: str | None) -> tuple[np.ndarray, np.ndarray, int]:
    series = features.series
    times = (series.times if kind in ("pv", "wind") else series.local_times()).tz_localize(None)[positions]
    slots = ((times - times.normalize()) // series.step).to_numpy()
    return times.month.to_numpy() - 1, slots, -(-pd.Timedelta(days=1) // series.step)
