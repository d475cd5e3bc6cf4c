"""What a covariate has kept to so far. Weather in another unit, which no heading states, shows against it."""

from itertools import permutations
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.config.values import Section
from fl_energy.data.series.clock import steps_within
from fl_energy.data.weather.derived import is_water, measure_of
from fl_energy.memo import memoised
from fl_energy.readers.units import units_of

_DAY = pd.Timedelta(days=1)
# Single values scatter too widely to tell km/h from m/s, but means over these days do not.
_DAYS = (1, 4)
_FEWEST_DAYS = 14
# Of the range that is known.
_FAR_OUTSIDE = 1.0
_MEAN_OUTSIDE = 0.2
# The fewer days are known, the further a new mean may lie beyond theirs: by their range, after this many.
_DAYS_OF_DOUBT = 25
# Times the lowest and the highest mean. The seasons change the sun that much.
_SEASONS_OF_THE_SUN = (0.02, 4.0)
_LONG_ENOUGH = 7 * _DAY


class WeatherRange(Section):
    low: float
    high: float
    # For each of _DAYS: the lowest and the highest mean.
    means: list[tuple[float, float]]
    days: float

    @classmethod
    def of(cls, name: str, values: np.ndarray, step: pd.Timedelta) -> Self | None:
        """None for rain, of which a dry month says little, and for too few days."""
        means = _running_means(values, step)
        if is_water(name) or (days := np.isfinite(means[-1]).sum() * step / _DAY) < _FEWEST_DAYS:
            return None
        extremes = [(np.nanmin(one), np.nanmax(one)) for one in means]
        return cls(low=np.nanmin(values), high=np.nanmax(values), means=extremes, days=days)

    def widened_to(self, name: str, values: np.ndarray, step: pd.Timedelta, unit_is_stated: bool) -> Self:
        """Not by weather that seems to be in another unit."""
        change = self.change_of_unit(name, values, step, unit_is_stated)
        sound = values if change is None else values[: max(change - steps_within(_DAYS[-1] * _DAY, step), 0)]
        means = [
            (np.nanmin(new, initial=low), np.nanmax(new, initial=high))
            for new, (low, high) in zip(_running_means(sound, step), self.means, strict=True)
        ]
        low, high = np.nanmin(sound, initial=self.low), np.nanmax(sound, initial=self.high)
        return type(self)(low=low, high=high, means=means, days=max(self.days, np.isfinite(sound).sum() * step / _DAY))

    def far_outside(self, values: np.ndarray) -> np.ndarray:
        margin = _FAR_OUTSIDE * (self.high - self.low or np.inf)
        return (values < self.low - margin) | (values > self.high + margin)

    def in_another_unit(self, name: str, values: np.ndarray, step: pd.Timedelta, unit_is_stated: bool) -> np.ndarray:
        """By step: the days up to it have a mean that is unknown as it stands, and usual in another unit."""
        found, measure = np.zeros(len(values), dtype=bool), measure_of(name)
        if unit_is_stated or measure is None:
            return found
        for means, (low, high) in zip(_running_means(values, step), self.means, strict=True):
            floor, ceiling = self._bounds(measure, low, high)
            strange = np.flatnonzero((means < floor) | (means > ceiling))
            for given, known in permutations(units_of(measure), 2) if strange.size else ():
                converted = given.convert(means[strange], known)
                found[strange] |= (low <= converted) & (converted <= high)
        return found

    def change_of_unit(self, name: str, values: np.ndarray, step: pd.Timedelta, unit_is_stated: bool) -> int | None:
        """The step from which most seem so, or a week of them does. A storm passes sooner."""
        foreign = np.flatnonzero(self.in_another_unit(name, values, step, unit_is_stated))
        if len(foreign) * step >= _LONG_ENOUGH:
            return int(foreign[0])
        known_since = np.cumsum(np.isfinite(values)[::-1])[::-1][foreign]
        lasting = foreign[2 * np.arange(len(foreign), 0, -1) > known_since]
        return int(lasting[0]) if len(lasting) * step >= _DAY else None

    def _bounds(self, measure: str, low: float, high: float) -> tuple[float, float]:
        if measure == "irradiance":
            return low * _SEASONS_OF_THE_SUN[0], high * _SEASONS_OF_THE_SUN[1]
        share = _MEAN_OUTSIDE + _DAYS_OF_DOUBT / self.days
        margin = share * (high - low)
        # No speed is below zero, so a calm is judged by its ratio.
        return low / (1.3 + share) if measure == "speed" else low - margin, high + margin


@memoised
def _running_means(values: np.ndarray, step: pd.Timedelta) -> list[np.ndarray]:
    return [pd.Series(values).rolling(steps_within(days * _DAY, step)).mean().to_numpy() for days in _DAYS]
