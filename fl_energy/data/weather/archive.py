"""A column that is known ahead, in every version, and what was known of it at an origin."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.data.series.alignment import TargetClock
from fl_energy.data.series.clock import microseconds

_MICROSECOND = pd.Timedelta(1, "us")
_ALWAYS = np.iinfo(np.int64).min
# Weather models thin out to this step at long leads. Rows further apart have a gap between them.
_WIDEST_INTERPOLATION = pd.Timedelta(hours=6)


@dataclass(frozen=True)
class WeatherArchive:
    """Times are microseconds since 1970, so that sites with different clocks can share one."""

    # For each version, oldest first: when it arrived, and the stamp of its first value.
    available: np.ndarray
    first: np.ndarray
    step: int
    # By version and step.
    values: np.ndarray

    @classmethod
    def without_versions(cls, clock: TargetClock, values: np.ndarray) -> "WeatherArchive":
        """One version, which has always been there."""
        return cls(np.array([_ALWAYS]), microseconds(clock.times[:1]), clock.step // _MICROSECOND, values[None])

    @classmethod
    def blank(cls) -> "WeatherArchive":
        return cls(np.array([_ALWAYS]), np.zeros(1, np.int64), 1, np.full((1, 1), np.nan))

    @property
    def has_versions(self) -> bool:
        return bool(self.available[0] != _ALWAYS)

    @property
    def arrivals(self) -> np.ndarray:
        """Of the versions that have any value."""
        return self.available[~np.isnan(self.values).all(axis=1)]

    def known(self, origins: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        """For each stamp, from the newest version that has a value and had arrived by its origin."""
        table, shape = self.values, stamps.shape
        versions = np.broadcast_to(np.searchsorted(self.available, origins, "right") - 1, shape).ravel()
        stamps, found = stamps.ravel(), np.full(stamps.size, np.nan)
        # How far this version or an older one reaches.
        ends = np.maximum.accumulate(self.first) + table.shape[1] * self.step
        open_cells = np.arange(len(stamps))
        while (worth_a_look := (versions >= 0) & (stamps[open_cells] < ends[np.maximum(versions, 0)])).any():
            open_cells, versions = open_cells[worth_a_look], versions[worth_a_look]
            steps = (stamps[open_cells] - self.first[versions]) // self.step
            inside = (steps >= 0) & (steps < table.shape[1])
            found[open_cells[inside]] = table[versions[inside], steps[inside]]
            blank = np.isnan(found[open_cells])
            open_cells, versions = open_cells[blank], versions[blank] - 1
        return found.reshape(shape)


class IssueGrid:
    """Puts the rows of a file with versions on the target's clock, each issue by itself."""

    def __init__(self, issued: pd.DatetimeIndex, valid: pd.DatetimeIndex, clock: TargetClock) -> None:
        """Rows are in order of issue and valid time."""
        self._clock, self._valid = clock, valid
        self._version, self._issues = pd.factorize(issued)
        self._opens = np.diff(self._version, prepend=-1) > 0
        since_issue = pd.Series(valid - issued)
        # The time that a row covers: since the row before, or since the issue.
        self._spans = since_issue.diff().where(~self._opens, since_issue)
        within = self._spans[~self._opens]
        self._own_step = within.mode().iloc[0] if len(within) else clock.step
        # With room for a stamp to move to the middle or the other end of its interval.
        margin = max(self._own_step, _WIDEST_INTERPOLATION, clock.step) // clock.step + 1
        ticks = ((valid - clock.times[0]) // clock.step).to_numpy()
        self._starts = ticks[self._opens] - margin
        self._width = int((ticks - self._starts[self._version]).max()) + margin + 1

    def archive(self, values: np.ndarray, delay: pd.Timedelta) -> WeatherArchive:
        step = self._clock.step // _MICROSECOND
        first = microseconds(self._clock.times[:1]) + self._starts * step
        return WeatherArchive(microseconds(self._issues + delay), first, step, values)

    def rates(self, totals: np.ndarray) -> np.ndarray:
        """From totals since the issue to the amount per step of the target."""
        rises = np.where(self._opens, totals, np.diff(totals, prepend=np.nan))
        spans = (self._spans / self._clock.step).to_numpy()
        return np.maximum(rises, 0) / np.where(spans > 0, spans, np.nan)

    def join(self, values: np.ndarray, convention: Convention | None) -> np.ndarray:
        """By version and step: the mean of finer rows, or interpolated between coarser ones."""
        clock, size = self._clock, len(self._starts) * self._width
        stamps = self._valid + clock.shift(self._own_step, convention, ahead=True)
        ticks = ((stamps - clock.times[0]) / clock.step).to_numpy() - self._starts[self._version]
        # The issues lie end to end on one axis.
        places = np.round(ticks, 6) + self._version * self._width
        if self._own_step < clock.step:
            means = pd.Series(values).groupby(np.ceil(places).astype(int)).mean()
            return means.reindex(range(size)).to_numpy().reshape(-1, self._width)
        wanted = np.arange(size)
        before = np.maximum(np.searchsorted(places, wanted, "right") - 1, 0)
        after = np.minimum(np.searchsorted(places, wanted, "left"), len(places) - 1)
        low, span = places[before], places[after] - places[before]
        blend = values[before] + (values[after] - values[before]) * (wanted - low) / np.where(span > 0, span, 1)
        between = (low <= wanted) & (wanted <= places[after]) & (self._version[before] == self._version[after])
        close = span <= max(self._own_step, _WIDEST_INTERPOLATION) / clock.step
        joined = np.where(between & close, blend, np.nan)
        if convention and self._own_step > clock.step:
            # An interval's value also holds for the steps between its middle and its edge.
            for edge in (before, after):
                inside = np.abs(wanted - places[edge]) < self._own_step / clock.step / 2
                joined = np.where(np.isnan(joined) & inside, values[edge], joined)
        return joined.reshape(-1, self._width)
