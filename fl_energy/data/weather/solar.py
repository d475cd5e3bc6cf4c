"""What a clear sky would give: from the sun's position, or without coordinates from the training period's best."""

import numpy as np
import pandas as pd

# Each spans about ten days, and takes the highest value of itself and its neighbours.
_SEASONS = 36
# Of the highest radiation. Packed weather files are not exactly 0 at night.
_DARK = 0.002


class Sun:
    """The sun over one site, at its stamps and half a step and a whole step to either side."""

    def __init__(self, latitude: float, longitude: float, times: pd.DatetimeIndex) -> None:
        # pvlib takes a second to import, and only sites with coordinates need it.
        from pvlib import clearsky, solarposition

        half_step = (times[1] - times[0]) / 2
        instants = pd.date_range(times[0] - 2 * half_step, periods=2 * len(times) + 3, freq=half_step)
        position = solarposition.ephemeris(instants, latitude, longitude)
        self._count = len(times)
        self._elevation = np.radians(position["apparent_elevation"].to_numpy())
        self._azimuth = np.radians(position["azimuth"].to_numpy())
        self._irradiance = clearsky.haurwitz(position["apparent_zenith"])["ghi"].to_numpy()

    def clear_sky(self, centre: int) -> np.ndarray:
        """Mean irradiance in kW/m² over each reading's interval, whose middle is `centre` half steps away."""
        start, middle, end = (self._at(self._irradiance, centre + shift) for shift in (-1, 0, 1))
        return (start + 4 * middle + end) / 6000

    def features(self, centre: int) -> list[np.ndarray]:
        elevation, azimuth = self._at(self._elevation, centre), self._at(self._azimuth, centre)
        eastward = np.cos(elevation) * np.sin(azimuth)
        return [self.clear_sky(centre), np.sin(elevation), eastward]

    def dark(self) -> np.ndarray:
        """Steps without sun, whichever end of its interval a stamp marks."""
        return np.all([self._at(self._elevation, shift) < 0 for shift in range(-2, 3)], axis=0)

    def _at(self, values: np.ndarray, half_steps: int) -> np.ndarray:
        return values[2 + half_steps :: 2][: self._count]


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
