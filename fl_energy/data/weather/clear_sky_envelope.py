"""A clear sky without coordinates: the most radiation that the training period shows for a season and time of day."""

import numpy as np
import pandas as pd

# Each spans about ten days, and takes the highest value of itself and its neighbours.
_SEASONS = 36
# Of the highest radiation. Packed weather files are not exactly 0 at night.
_DARK = 0.002


def fit_envelope(values: np.ndarray, times: pd.DatetimeIndex, step: pd.Timedelta) -> list[list[float]]:
    """By season and step of the day."""
    seasons, slots = _places(times, step)
    highest = np.zeros((_SEASONS, -(-pd.Timedelta(days=1) // step)))
    np.fmax.at(highest, (seasons.astype(int), slots), values)
    highest = np.max([np.roll(highest, shift, axis=0) for shift in (-1, 0, 1)], axis=0)
    # A season without weather has that of the ones beside it.
    seen = np.flatnonzero(highest.any(axis=1))
    if seen.size:
        highest = np.column_stack([np.interp(range(_SEASONS), seen, slot[seen], period=_SEASONS) for slot in highest.T])
    return highest.tolist()


def envelope_at(envelope: list[list[float]], times: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    table, (seasons, slots) = np.array(envelope), _places(times, step)
    before, share = np.divmod(seasons - 0.5, 1)
    before = before.astype(int)
    return (1 - share) * table[before, slots] + share * table[(before + 1) % _SEASONS, slots]


def in_the_dark(envelope: list[list[float]], times: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    return envelope_at(envelope, times, step) <= _DARK * np.max(envelope)


def _places(times: pd.DatetimeIndex, step: pd.Timedelta) -> tuple[np.ndarray, np.ndarray]:
    return (times.day_of_year.to_numpy() - 0.5) / 366 * _SEASONS, ((times - times.normalize()) // step).to_numpy()
