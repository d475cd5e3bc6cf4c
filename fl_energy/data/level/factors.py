"""A site's level: the factor by which it has grown or shrunk since training.

Models see readings divided by it, and their forecasts are multiplied. It is exactly 1 until a change is clear.
"""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.config.values import Section
from fl_energy.data.level.changes import Finding, Notice, Step, factors_on, find_changes
from fl_energy.data.level.daily_sizes import daily_sizes, first_day_of, weekday_effects
from fl_energy.data.level.rules import rules_for
from fl_energy.data.series.site_series import SiteSeries

_DAY = pd.Timedelta(days=1)
_NO_END = 10**6
# After an update, a new capacity that the readings have not shown is awaited for so many days more.
_DAYS_OF_GRACE = 14


class Level(Section):
    """A number or two for each day so far, so that a morning's file need not reach back. Days count from `first`."""

    kind: str | None
    first: datetime
    sizes: list[float | None] = []
    bases: list[float | None] = []
    # The days that the first models trained on. The factor is 1 at their end.
    trained: int
    # With a window of 0, only the readings of a run or an update count: those before this day.
    until: int | None = None
    notices: list[Notice] = []
    # An update has learnt, and reported, the changes before this day.
    learnt: int | None = None

    @classmethod
    def of(cls, series: SiteSeries, training_steps: int, kind: str | None, sees_readings: bool) -> Self | None:
        if series.step > _DAY:
            return None
        first = first_day_of(series, training_steps, kind)
        trained = (series.times[training_steps] - first) // _DAY
        return cls(kind=kind, first=first.to_pydatetime(), trained=trained, until=None if sees_readings else trained)

    def days_of(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        return np.asarray((stamps - pd.Timestamp(self.first)) // _DAY)

    def with_days_of(self, series: SiteSeries) -> Self:
        """Fresh readings outrank the stored, but for those of training and a day that they have only a part of."""
        fresh = daily_sizes(series, pd.Timestamp(self.first), self.kind)
        days = np.full((max(len(fresh), len(self.sizes)), 2), np.nan)
        days[: len(self.sizes)] = np.array([self.sizes, self.bases], float).T
        numbers, unfinished = np.arange(len(fresh)), self._day_of(series.last_stamp + series.step)
        taken = ~np.isnan(fresh[:, 0]) & ((numbers != unfinished) | np.isnan(days[numbers, 0]))
        taken &= numbers >= min(self.trained, len(self.sizes))
        days[numbers[taken]] = fresh[taken]
        days = days[: np.flatnonzero(~np.isnan(days[:, 0])).max(initial=-1) + 1]
        sizes, bases = np.where(np.isnan(days), np.array(None), days).T.tolist()
        return self.but(sizes=sizes, bases=bases)

    def told_of(self, ratio: float, since: datetime) -> Self:
        """That the capacity has changed. Forecasts from before `since` stay as they were."""
        notice = Notice(self._day_of(pd.Timestamp(since)) + 1, _NO_END, float(np.log(ratio)))
        return self.but(notices=[*self.notices, notice])

    def renewed(self, last_stamp: pd.Timestamp) -> Self:
        day = self._day_of(last_stamp)
        notices = [one._replace(until=min(one.until, day + _DAYS_OF_GRACE)) for one in self.notices]
        return self.but(notices=notices, learnt=day, until=None if self.until is None else day + 1)

    def findings(self) -> list[Finding]:
        """The first has all that training showed, in hindsight, and so holds from the start."""
        sizes, bases = np.array(self.sizes, float), np.array(self.bases, float)
        weekly = 0 if self.kind in ("pv", "wind") else weekday_effects(sizes, self.trained)
        found = find_changes(sizes - weekly, bases - weekly, rules_for(self.kind), self.trained, self.notices)
        return [found[0]._replace(day=-_NO_END), *found[1:]]

    def _day_of(self, stamp: pd.Timestamp) -> int:
        return int((stamp - pd.Timestamp(self.first)) // _DAY)


@dataclass(frozen=True)
class Levels:
    """A site's level on the clock of a series. What is known depends on `newest`, the position of a reading."""

    level: Level | None
    days: np.ndarray
    findings: list[Finding]

    @classmethod
    def on(cls, series: SiteSeries, level: Level | None) -> Self:
        if level is None:
            return cls(None, np.zeros(len(series.times), int), [Finding(-_NO_END, ())])
        return cls(level, level.days_of(series.times), level.findings())

    def in_force(self, newest: np.ndarray) -> np.ndarray:
        """For each origin, the number of the latest finding from days that were over."""
        today = self.days.take(newest + 1, mode="clip")
        if self.level and self.level.until is not None:
            today = np.minimum(today, self.level.until)
        return np.searchsorted([one.day for one in self.findings], today) - 1

    def followed_at(self, newest: int) -> Finding:
        return self.findings[self.in_force(np.array([newest]))[0]]

    def found_before(self, day: int) -> Finding:
        return self.findings[bisect_left([one.day for one in self.findings], day) - 1]

    def by_step(self, finding: int) -> np.ndarray:
        return self._factors(self.days, self.findings[finding].steps)

    def at(self, positions: np.ndarray, newest: np.ndarray) -> np.ndarray:
        """For each origin: the factor at its position, as known from its newest reading."""
        factors, in_force = np.ones(len(positions)), self.in_force(newest)
        for finding in np.unique(in_force):
            rows = in_force == finding
            factors[rows] = self._factors(self.days[positions[rows]], self.findings[finding].steps)
        return factors

    def capacity_shares(self, positions: np.ndarray) -> np.ndarray:
        """Of the latest capacity. A new one holds from the change that shows it, or once none is awaited any more."""
        shares = np.ones(positions.shape)
        for notice in self.level.notices if self.level else []:
            shown = notice.days_among(self.findings[-1].steps)
            since = min(shown, key=lambda day: abs(day - notice.day), default=notice.until + 1)
            shares[self.days[positions] < since] /= np.exp(notice.factor)
        return shares

    def _factors(self, days: np.ndarray, steps: tuple[Step, ...]) -> np.ndarray:
        trained = self.findings[0].steps
        return np.exp(factors_on(days, steps) - (trained[-1].factor if trained else 0))
