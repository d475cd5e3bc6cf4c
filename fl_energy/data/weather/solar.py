"""Where the sun is, and what a clear sky would give."""

import numpy as np
import pandas as pd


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
