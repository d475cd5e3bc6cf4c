"""The moment for which all sites forecast, and each site's origins by then."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Section
from fl_energy.data.features.history import HISTORY_SPAN
from fl_energy.data.features.layout import Layout
from fl_energy.data.series.clock import microseconds, steps_within
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import Timetable, build_timetable, delay_of, over_by, reach_of
from fl_energy.data.weather.archive import WeatherArchive
from fl_energy.data.weather.view import WeatherView
from fl_energy.errors import InputError
from fl_energy.forecasting.feeds import Feed
from fl_energy.models.baselines.usual_day import RECENT

_DAY = pd.Timedelta(days=1)
# So few readings after a long silence may be a slip of the logger's clock.
_STRAY_READINGS = 3
_YEARS = range(1900, 2200)
_SHORTLY_BEFORE = pd.Timedelta(hours=3)
# A forecast is old once more than this share of its steps is over.
_MOST_OVER = 0.25


def parse_moment(text: str | datetime, flag: str) -> pd.Timestamp:
    try:
        moment = pd.Timestamp(datetime.fromisoformat(text) if isinstance(text, str) else text)
    except (ValueError, TypeError, OverflowError):
        moment = pd.NaT
    # pandas takes a number for nanoseconds since 1970.
    if pd.isna(moment) or isinstance(text, Real):
        raise InputError(f"{flag} is {text!r}: expected a time such as 2024-05-17T10:00.")
    if moment.year not in _YEARS:
        raise InputError(f"{flag} is in the year {moment.year}: expected one from {_YEARS[0]} to {_YEARS[-1]}.")
    return moment


def as_instant(moment: pd.Timestamp, zone: str | None, zoned: bool, flag: str) -> pd.Timestamp:
    """A time without an offset is the site's local time."""
    if not zoned and moment.tz is not None:
        raise InputError(f"The run's stamps have no time zone, so give {flag} without an offset.")
    if zoned and moment.tz is None:
        moment = moment.tz_localize(zone or "UTC", ambiguous=True, nonexistent="shift_forward")
    return moment.tz_convert("UTC") if zoned else moment


class Offer(Section):
    """What the files of some sites allow, in microseconds, so that sites on their own machines can agree."""

    # The first and the last origin. Only weather without versions, and no window, gives several.
    span: tuple[int, int] | None
    newest_stamp: int
    astray: bool

    @classmethod
    def of(cls, feeds: list[Feed], layout: Layout, preparation: Preparation) -> "Offer | None":
        offers = []
        for series in (feed.series for feed in feeds if feed.series):
            issued = microseconds(_latest_origins(series, layout, preparation)).tolist()
            span = (issued[0], issued[-1]) if issued else None
            newest = int(microseconds(pd.DatetimeIndex([series.last_stamp]))[0])
            offers.append(cls(span=span, newest_stamp=newest, astray=ends_astray(series)))
        return cls.freshest(offers)

    @classmethod
    def freshest(cls, offers: "list[Offer]") -> "Offer | None":
        if not (trusted := [one for one in offers if not one.astray] or offers):
            return None
        spans = [one.span for one in trusted if one.span]
        span = (max(one[0] for one in spans), max(one[1] for one in spans)) if spans else None
        return cls(span=span, newest_stamp=max(one.newest_stamp for one in trusted), astray=trusted[0].astray)


@dataclass(frozen=True)
class Origins:
    layout: Layout
    preparation: Preparation
    # As the user gives it.
    now: pd.Timestamp | None
    # The first and the last that the freshest files allow.
    span: tuple[pd.Timestamp, pd.Timestamp] | None
    # Of any site's readings. Without `now`, it is at least that late.
    newest_stamp: pd.Timestamp | None

    @classmethod
    def agreed(
        cls, feeds: list[Feed], layout: Layout, preparation: Preparation, now: pd.Timestamp | None, of_all: Offer | None
    ) -> Self:
        """`of_all` is given where there are more sites than these."""
        offer = of_all or Offer.of(feeds, layout, preparation)
        stamp = partial(pd.Timestamp, unit="us", tz="UTC" if feeds[0].profile.zoned else None)
        span = (stamp(offer.span[0]), stamp(offer.span[1])) if offer and offer.span else None
        if span is None and now is None:
            problem = feeds[0].trouble.text if feeds[0].trouble else f"{feeds[0].site.file} ends before any origin."
            raise InputError(f"{problem} No file says what time it is; with --now, the sites' usual days stand in.")
        return cls(layout, preparation, now, span, offer and stamp(offer.newest_stamp))

    def of(self, feed: Feed) -> tuple[pd.DatetimeIndex, Timetable]:
        """The site's clock for as far around its origins as a forecast looks, and those origins on it."""
        step, preparation = pd.Timedelta(seconds=self.layout.step_seconds), self.preparation
        first, last = self._wanted(feed, step)
        tick = feed.series.times[0] if feed.series else pd.Timestamp(feed.profile.last_stamp or first.floor(step))
        tick = tick.tz_convert("UTC") if tick.tz else tick
        reach = reach_of(preparation, step) * step
        start = first - max(RECENT, span_seen(self.layout)) - 2 * _DAY - reach - preparation.window * step
        start = tick - steps_within(tick - start, step) * step
        clock = pd.date_range(
            start, last + reach + step + 2 * _DAY * int(bool(preparation.issue)), freq=step, unit="us"
        )
        possible = build_timetable(clock, feed.site.timezone, feed.profile.findings.convention, preparation)
        earliest, latest = (np.flatnonzero(possible.issued <= moment)[-1] for moment in (first, last))
        if self.now is not None and preparation.issue and _is_for_the_next(possible, latest, clock, last, feed):
            earliest = latest = latest + 1
        return clock, possible[np.arange(earliest, latest + 1)]

    def now_at(self, feed: Feed) -> pd.Timestamp | None:
        return None if self.now is None else as_instant(self.now, feed.site.timezone, feed.profile.zoned, "--now")

    def are_old(self, feed: Feed, clock: pd.DatetimeIndex, timing: Timetable) -> np.ndarray:
        """By origin. Where every step is one, the latest is never old."""
        if not self.preparation.issue:
            return np.zeros(len(timing), bool)
        now = self.now_at(feed)
        convention = None if now is None else feed.profile.findings.convention
        over = over_by(pd.DatetimeIndex([now or self.newest_stamp]), clock, convention)
        return np.asarray(over + 1 - timing.first > _MOST_OVER * (timing.last + 1 - timing.first))

    def _wanted(self, feed: Feed, step: pd.Timedelta) -> tuple[pd.Timestamp, pd.Timestamp]:
        if (now := self.now_at(feed)) is None:
            assert self.span is not None
            return self.span
        # The reading that is stamped with the start of the present step cannot have arrived yet.
        under_way = not self.preparation.issue and feed.profile.findings.convention != "end"
        if under_way and self.preparation.window and self.span and now - 2 * step < self.span[1] <= now:
            return self.span[1], self.span[1]
        return now, now


def span_seen(layout: Layout) -> pd.Timedelta:
    """How far beyond its window a model looks back."""
    context = pd.Timedelta(seconds=layout.step_seconds * layout.pretrained.context if layout.pretrained else 0)
    return max(HISTORY_SPAN * int(layout.history), context)


def _is_for_the_next(possible: Timetable, latest: int, clock: pd.DatetimeIndex, now: pd.Timestamp, feed: Feed) -> bool:
    """The coming issue is meant if it is the nearer one, unless it is far off and all of the last one lies ahead."""
    since, until = now - possible.issued[latest], possible.issued[latest + 1] - now
    under_way = over_by(pd.DatetimeIndex([now]), clock, feed.profile.findings.convention)[0] + 1
    return bool(until < since and (until <= _SHORTLY_BEFORE or possible.first[latest] <= under_way))


def ends_astray(series: SiteSeries) -> bool:
    read = ~np.isnan(series.measured) | ~np.isnan(series.readings.as_they_came)
    stamps, today = series.times[read][-_STRAY_READINGS - 1 :], pd.Timestamp.now(series.times.tz)
    return bool(series.last_stamp > today + _DAY or (stamps[1:] - stamps[:-1] > max(2 * _DAY, 2 * series.step)).any())


def _latest_origins(series: SiteSeries, layout: Layout, preparation: Preparation) -> pd.DatetimeIndex:
    possible = build_timetable(series.times, series.zone, series.findings.convention, preparation)
    by_readings = np.flatnonzero(possible.newest < series.length)[-1:]
    if preparation.window or not layout.known_ahead or not len(possible):
        return possible.issued[by_readings]
    issued, earliest = microseconds(possible.issued), by_readings.max(initial=0)
    own = WeatherView(series, layout.but(derived=[], public_sources=[]), {}, {})
    positions = possible.positions(layout.horizon or preparation.horizon)
    lacking = [
        np.isnan(values) | only_held(series, name)[positions]
        for name, values in own.at(positions, issued[:, None]).items()
    ]
    covered = np.flatnonzero(~np.any(lacking, axis=(0, 2)))
    if arrivals := [series.archives[name].available[-1] for name in layout.known_ahead if name in series.versioned]:
        first_with_it = min(int(np.searchsorted(issued, max(arrivals))), len(issued) - 1)
        # An issue that came too late for one origin may not reach far enough for the next.
        allowed = covered[(covered == first_with_it) | (covered == first_with_it - 1)]
        return possible.issued[[max(allowed[-1] if allowed.size else first_with_it, earliest)]]
    allowed = covered[covered >= earliest]
    return possible.issued[allowed if allowed.size else by_readings]


def only_held(series: SiteSeries, name: str) -> np.ndarray:
    """The steps past the end of a column that is known ahead."""
    end = series.reach.get(name)
    return np.zeros(len(series.times), bool) if end is None else np.asarray(series.times >= end)


def as_at(
    now: pd.Timestamp, due: pd.Timestamp, series: SiteSeries, layout: Layout, preparation: Preparation
) -> SiteSeries:
    """`due` is the stamp of the newest reading that the issue would see."""
    over = int(over_by(pd.DatetimeIndex([now]), series.times, series.findings.convention)[0])
    later = np.arange(len(series.times)) > over
    # An archive has the time at which each version is due, which is its issue plus the delay.
    issued_by = int(microseconds(pd.DatetimeIndex([now + delay_of(preparation.data.weather_delay)]))[0])
    archives = {name: _up_to(issued_by, archive) for name, archive in series.archives.items()}
    stamps = microseconds(series.times)
    covariates = series.covariates | {name: archives[name].known(stamps, stamps) for name in series.versioned}
    held = np.arange(len(later)) <= over + preparation.cleaning.max_gap
    for name in layout.past_only:
        last = covariates[name][over] if 0 <= over < len(later) else np.nan
        covariates[name] = np.where(later, np.where(held, last, np.nan), covariates[name])
    return replace(
        series,
        readings=series.readings.until(over),
        covariates=covariates,
        archives=archives,
        neighbours=series.neighbours if due <= series.times[0] + over * series.step else None,
    )


def _up_to(moment: int, archive: WeatherArchive) -> WeatherArchive:
    kept = archive.available <= moment
    if not kept.any():
        return WeatherArchive.blank()
    return replace(archive, available=archive.available[kept], first=archive.first[kept], values=archive.values[kept])
