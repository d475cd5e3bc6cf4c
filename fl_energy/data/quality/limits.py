"""What a site's readings have kept to so far: their range, their nights, and how long they stand still."""

from datetime import datetime
from typing import Literal, Self

import numpy as np
import pandas as pd

from fl_energy.config.values import Section
from fl_energy.data.quality.cleaning import minutes_of_day
from fl_energy.data.series.site_series import SiteSeries

Bound = Literal["floor", "ceiling", "night"]

_DAY_MINUTES = 1440
# How fast dawn and dusk can move, in minutes a day, and how far from midnight the dark lasts in any season.
_DUSK_SPEED = 3
_ALWAYS_DARK = 210
# Of a site's size: less than this beyond a bound, or away from zero, is noise.
_NOISE = 0.02
# One or two readings may be a glitch.
_READINGS_TO_BREAK = 3
# Of the days of a short training period, where even those are no glitch.
_OFTEN = 0.05
_COARSEST_METER = 0.05


class Night(Section):
    """Of PV whose sun is unknown. Minutes are those of the stamps."""

    middle: float
    half_length: float
    # The days of the year that showed it.
    first_day: int
    days: int
    # What the meter may show though nothing is produced.
    flicker: float = 0.0

    @classmethod
    def shown_by(cls, series: SiteSeries, stop: int) -> Self | None:
        """The longest stretch of the day in which it produced nothing but noise, less a step at each end."""
        readings = series.measured[:stop]
        size = np.nanmax(np.abs(readings))
        # A small plant's meter may count in units that are more than the usual noise.
        unit = readings[readings > 0].min(initial=size)
        flicker = max(_NOISE * size, 1.5 * unit if unit < _COARSEST_METER * size else 0)
        producing = pd.Series(readings > flicker).groupby(minutes_of_day(series)[:stop]).agg(["sum", "mean"])
        often = (producing["sum"] >= _READINGS_TO_BREAK) | (producing["mean"] > _OFTEN)
        active = producing.index[often].to_numpy()
        if not active.size or often.all():
            return None
        pauses = np.diff(active, append=active[0] + _DAY_MINUTES)
        half_length = pauses.max() / 2 - 2 * series.step.total_seconds() / 60
        if half_length < 0:
            return None
        return cls(
            middle=(active[pauses.argmax()] + pauses.max() / 2) % _DAY_MINUTES,
            half_length=half_length,
            first_day=series.times[0].day_of_year,
            days=(series.times[stop - 1] - series.times[0]).days,
            flicker=flicker,
        )

    def covers(self, minutes: np.ndarray) -> np.ndarray:
        """In the season that showed it."""
        return self._from_middle(minutes) <= self.half_length

    def steps_of(self, series: SiteSeries) -> np.ndarray:
        """It shrinks with the distance from the season that showed it."""
        since = (series.times.day_of_year.to_numpy() - self.first_day) % 365
        away = np.clip(np.minimum(since - self.days, 365 - since), 0, None)
        # Stamps without a zone may follow summer time.
        doubt = _DUSK_SPEED * away + 60 * ((away > 0) & (series.times.tz is None))
        half_length = np.maximum(self.half_length - doubt, min(self.half_length, _ALWAYS_DARK))
        return self._from_middle(minutes_of_day(series)) <= half_length

    def _from_middle(self, minutes: np.ndarray) -> np.ndarray:
        return np.abs((minutes - self.middle + _DAY_MINUTES / 2) % _DAY_MINUTES - _DAY_MINUTES / 2)


class Record(Section):
    """The extremes of the readings that a model has learnt from."""

    low: float
    high: float
    # The most equal readings in a row: at about zero, and elsewhere. None where a stored run did not count them.
    idle_run: int | None = None
    stuck_run: int | None = None

    @classmethod
    def of(cls, readings: np.ndarray) -> Self:
        extremes = cls(low=np.nanmin(readings), high=np.nanmax(readings))
        runs, idle = equal_runs(readings), extremes.is_idle(readings)
        return extremes.but(idle_run=int(runs[idle].max(initial=0)), stuck_run=int(runs[~idle].max(initial=0)))

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def noise(self) -> float:
        return _NOISE * self.size

    def is_idle(self, readings: np.ndarray) -> np.ndarray:
        return np.abs(readings) <= self.noise

    def widened_to(self, readings: np.ndarray) -> Self:
        return self.but(low=min(self.low, float(np.nanmin(readings))), high=max(self.high, float(np.nanmax(readings))))

    def is_left_by(self, readings: np.ndarray, margin: float) -> np.ndarray:
        """By more than `margin` of the range, or by a change of sign."""
        room = margin * (self.high - self.low)
        lowest = max(self.low - room, -self.noise) if self.low >= 0 else self.low - room
        return (readings < lowest) | (readings > self.high + room)


def equal_runs(readings: np.ndarray) -> np.ndarray:
    """For each reading, how many equal ones in a row it is among. Gaps end no run, and have 0."""
    measured, lengths = np.flatnonzero(~np.isnan(readings)), np.zeros(len(readings), int)
    run = np.cumsum(np.diff(readings[measured], prepend=np.nan) != 0)
    lengths[measured] = np.bincount(run)[run]
    return lengths


def broken_at(series: SiteSeries, beyond: np.ndarray) -> datetime | None:
    """The stamp from which on a bound no longer holds. Readings on a flat line do not count."""
    breaches = np.flatnonzero(beyond & np.isinf(series.readings.stuck_from))
    return (
        series.times[breaches[_READINGS_TO_BREAK - 1]].to_pydatetime() if len(breaches) >= _READINGS_TO_BREAK else None
    )


def doubted_at(series: SiteSeries, beyond: np.ndarray) -> list[datetime]:
    """The stamps at which a bound seemed broken, by a flat line that was not yet recognised."""
    stuck_from, steps = series.readings.stuck_from, len(beyond)
    withdrawn = np.bincount(stuck_from[beyond & (stuck_from < steps)].astype(int), minlength=steps)
    seeming, lasting = np.cumsum(beyond - withdrawn), np.cumsum(beyond & np.isinf(stuck_from))
    return list(series.times[(seeming >= _READINGS_TO_BREAK) & (lasting < _READINGS_TO_BREAK)].to_pydatetime())


def holds_at(broken: datetime | None, doubted: list[datetime], newest: pd.DatetimeIndex) -> np.ndarray:
    """For forecasts whose newest readings have these stamps."""
    return ~newest.isin(doubted) & (broken is None or np.asarray(newest < pd.Timestamp(broken)))
