"""What earlier days and weeks say about a step, so that a window need not reach back to them."""

import numpy as np
import pandas as pd

from fl_energy.data.series.site_series import SiteSeries

_DAYS = 28
_WEEKS = 8
# In days. Each mean weighs a day by exp(-age / memory).
_MEMORIES = (3, 7, 28)
_WEEKDAY_MEMORY = 4
_RECENT = tuple(pd.Timedelta(hours=hours) for hours in (8, 24, 168))

HISTORY_SPAN = pd.Timedelta(weeks=_WEEKS + 1)
HISTORY_WIDTH = len(_MEMORIES) + 4 + len(_RECENT)


def history_columns(
    readings: np.ndarray, series: SiteSeries, positions: np.ndarray, newest: np.ndarray, usual: float
) -> list[np.ndarray]:
    """For the steps at `positions`, from the readings up to `newest`, but for the flat lines shown by then.
    Where there are none, `usual` stands in.

    First the means of the same time of day, then that time on the last two days and on the last same weekday,
    its mean over those weekdays, and the means of the latest readings.
    """
    day = max(round(pd.Timedelta(days=1) / series.step), 1)
    shifts, stuck_from = _clock_shifts(series), series.readings.stuck_from

    def same_time(period: int, count: int) -> np.ndarray:
        """By age: the readings whole periods earlier on the wall clock, from the latest that has arrived."""
        latest, found = -((newest - positions) // period), []
        for age in range(count):
            source = positions - (latest + age) * period
            source = source + shifts[positions] - shifts[np.maximum(source, 0)]
            sound = (source >= 0) & (source <= newest) & (newest < stuck_from.take(source, mode="clip"))
            found.append(np.where(sound, readings.take(source, mode="clip"), np.nan))
        return np.stack(found)

    days, weeks = same_time(day, _DAYS), same_time(7 * day, _WEEKS)
    means = [_fading_mean(days, memory, usual) for memory in _MEMORIES]
    single = [np.where(np.isnan(one), means[1], one) for one in (days[0], days[1], weeks[0])]
    recent = [_trailing_means(readings, stuck_from, max(span // series.step, 1), usual) for span in _RECENT]
    at_newest = [
        np.broadcast_to(np.where(newest >= 0, one[np.maximum(newest, 0)], usual), positions.shape) for one in recent
    ]
    return [*means, *single, _fading_mean(weeks, _WEEKDAY_MEMORY, means[-1]), *at_newest]


def _clock_shifts(series: SiteSeries) -> np.ndarray:
    """How many steps the wall clock is ahead, at each position."""
    ahead = series.local_times().tz_localize(None) - series.times.tz_localize(None)
    return np.round((ahead - ahead[0]) / series.step).to_numpy().astype(int)


def _fading_mean(by_age: np.ndarray, memory: float, otherwise: float | np.ndarray) -> np.ndarray:
    weights = np.exp(-np.arange(len(by_age)) / memory)
    total, weight = (np.einsum("a,a...->...", weights, part) for part in (np.nan_to_num(by_age), ~np.isnan(by_age)))
    return np.where(weight > 0, total / np.where(weight > 0, weight, 1), otherwise)


def _trailing_means(readings: np.ndarray, stuck_from: np.ndarray, steps: int, otherwise: float) -> np.ndarray:
    """A reading on a flat line counts until it is shown to be stuck."""
    flat = np.flatnonzero(np.isfinite(stuck_from) & ~np.isnan(readings))
    sound = pd.Series(readings).mask(np.isfinite(stuck_from)).rolling(steps, min_periods=1)
    leaves, size = np.minimum(flat + steps, stuck_from[flat]).astype(int), len(readings)
    count, total = (
        np.cumsum(np.bincount(flat, one, size + steps) - np.bincount(leaves, one, size + steps))[:size]
        for one in (np.ones(len(flat)), readings[flat])
    )
    with_flat = (sound.sum().fillna(0) + total) / (sound.count() + count) if flat.size else np.nan
    return sound.mean().where(count == 0, with_flat).fillna(otherwise).to_numpy()
