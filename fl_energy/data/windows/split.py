"""Training, validation and test periods, in that order of time, and on one calendar for all sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from statistics import median

import pandas as pd

from fl_energy.config.data_settings import Preparation, SplitSettings
from fl_energy.config.values import MONTHLY, Convention, Section, parse_day, parse_duration
from fl_energy.data.series.clock import describe_step, start_of_day, steps_within
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import build_timetable, reach_of
from fl_energy.errors import InputError

# With less of a usual site's length in common, validation would be a few days for all.
_LEAST_OVERLAP = 0.2
_DAY = pd.Timedelta(days=1)


class Extent(Section):
    """The steps from a first reading to a last."""

    first: datetime
    steps: int
    step_seconds: float
    zone: str | None
    convention: Convention | None

    @classmethod
    def of(cls, series: SiteSeries) -> "Extent":
        return cls(
            first=series.times[0].to_pydatetime(),
            steps=series.length,
            step_seconds=series.step.total_seconds(),
            zone=series.zone,
            convention=series.findings.convention,
        )

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=self.step_seconds)

    def stamp(self, position: int) -> pd.Timestamp:
        return pd.Timestamp(self.first) + position * self.step

    def steps_before(self, time: datetime) -> int:
        return max(-((self.stamp(0) - pd.Timestamp(time)) // self.step), 0)

    def steps_of(self, span: float | str, start: int = 0) -> int:
        """The length of a period that begins at the position `start`."""
        if isinstance(span, float):
            return round(self.steps * span)
        if (day := parse_day(span)) is None:
            return parse_duration(span) // self.step
        midnight = start_of_day(day, self.zone, zoned=self.first.tzinfo is not None)
        # A reading that ends at midnight is of the day before.
        return max(self.steps_before(midnight + self.step * int(self.convention == "end")) - start, 0)


class Cuts(Section):
    """Where validation and the test begin, at every site."""

    validation: datetime
    test: datetime


@dataclass(frozen=True)
class Split:
    """Positions on a site's clock."""

    train: range
    validation: range
    test: range


def split_series(series: SiteSeries, settings: SplitSettings, cuts: Cuts | None = None) -> Split:
    """Without `cuts`, by the site's own length."""
    extent = Extent.of(series)
    train, test = map(extent.steps_before, (cuts.validation, cuts.test)) if cuts else _own_cuts(extent, settings)
    place = f"{series.site.file}: site {series.site.name!r}"
    if train == 0 and parse_day(settings.train):
        raise InputError(
            f"{place} begins at {series.times[0]}, so nothing before {settings.train} can train. Raise --train."
        )
    if test >= extent.steps:
        raise InputError(
            f"{place} is too short: it has {extent.steps} steps of {describe_step(series.step)}, and training and "
            f"validation take {test}. Lower --train or split.validation, or give more readings."
        )
    which, folds = settings.fold or (1, 1)
    start, stop = (train + (test - train) * edge // folds for edge in (which - 1, which))
    return Split(range(start), range(start, stop), range(test, extent.steps))


def calendar_cuts(extents: Sequence[Extent], preparation: Preparation) -> Cuts | None:
    """The split of the time that all sites have. None where each is to split its own."""
    settings = preparation.split
    firsts, lasts = ([one.stamp(end * (one.steps - 1)) for one in extents] for end in (0, 1))
    # Sites in different zones may have the same local days.
    alike = max(max(firsts) - min(firsts), max(lasts) - min(lasts)) < _DAY
    if settings.by == "site" or (alike and not (preparation.issue or settings.refit)):
        return None
    latest = extents[firsts.index(max(firsts))]
    shared = latest.but(steps=(min(lasts) - max(firsts)) // latest.step + 1)
    train, test = _own_cuts(shared, settings)
    reach = reach_of(preparation, shared.step)
    if settings.validation is None and preparation.issue and not _holds_a_forecast(shared, train, test, preparation):
        test = train + steps_for_a_forecast(preparation, shared.step)
    has_room = train >= preparation.window + reach and train + reach <= test < shared.steps
    # Durations and days give periods as long as were asked for.
    long_enough = not isinstance(settings.train, float) or shared.steps >= _LEAST_OVERLAP * median(
        one.steps for one in extents
    )
    if not (has_room and long_enough):
        return None
    return Cuts(validation=shared.stamp(train).to_pydatetime(), test=shared.stamp(test).to_pydatetime())


def steps_for_a_forecast(preparation: Preparation, step: pd.Timedelta) -> int:
    """A period of this length has an origin with all its leads, at whatever time of day it begins."""
    return reach_of(preparation, step) + steps_within(_DAY, step) * bool(preparation.issue)


def _holds_a_forecast(extent: Extent, start: int, stop: int, preparation: Preparation) -> bool:
    if stop - start >= steps_for_a_forecast(preparation, extent.step):
        return True
    times = pd.date_range(extent.stamp(start - 1), periods=max(stop - start + 1, 2), freq=extent.step)
    return len(build_timetable(times, extent.zone, extent.convention, preparation)) > 0


def refit_times(extents: Sequence[Extent], cadence: str | None, cuts: Cuts | None) -> list[datetime]:
    """For each refit, the first stamp that it may not learn from. Months are those of the site that ends last."""
    if cadence is None:
        return []
    if cuts is None:
        raise InputError(
            "--refit needs a training, a validation and a test period that all sites have, and these have too little "
            "time in common. Change --train or split.validation, or leave out sites that overlap little with the rest."
        )
    longest = max(extents, key=lambda one: one.stamp(one.steps))
    test, end = pd.Timestamp(cuts.test), longest.stamp(longest.steps - 1)
    if cadence == MONTHLY:
        months = pd.date_range(test.date(), end.date() + _DAY, freq="MS")
        times = [longest.stamp(longest.steps_of(str(month.date()))) for month in months]
    else:
        times = list(pd.date_range(test, end, freq=parse_duration(cadence)))
    return [time.to_pydatetime() for time in times if test < time <= end]


def _own_cuts(extent: Extent, settings: SplitSettings) -> tuple[int, int]:
    """The positions at which validation and the test begin."""
    train = extent.steps_of(settings.train)
    if settings.validation is None:
        # Bounded by the training period, so that a short --train does not lean on years of validation.
        return train, train + max(min(train // 2, (extent.steps - train) // 3), 0)
    return train, train + extent.steps_of(settings.validation, train)
