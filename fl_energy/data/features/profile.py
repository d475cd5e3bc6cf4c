"""What a site learns from its training period and needs again to forecast. It stays with the site."""

from datetime import datetime

import numpy as np
import pandas as pd
from pydantic import Field

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Section
from fl_energy.data.features.layout import Layout
from fl_energy.data.level.factors import Level
from fl_energy.data.quality.cleaning import idle_minutes, minutes_of_day
from fl_energy.data.quality.limits import Bound, Night, Record, broken_at, doubted_at
from fl_energy.data.quality.weather_ranges import WeatherRange
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.sources import Findings
from fl_energy.data.weather.public import PublicWeather
from fl_energy.data.weather.solar import Sun, fit_envelope, in_the_dark
from fl_energy.data.weather.view import Envelopes, WeatherView
from fl_energy.errors import InputError
from fl_energy.readers.vocabulary import units_in

_CENTRE_OF = {"start": 1, "end": -1}
_NIGHT_SHARE_OF_PEAK = 0.005
# Stricter, because an envelope only estimates when it is dark.
_ENVELOPE_SHARE_OF_PEAK = _NIGHT_SHARE_OF_PEAK / 10
# Times the training maximum.
_OUTGROWN = 4
_PATCHY_SHARE = 0.2


class Scaler(Section):
    """Min-max scaling. `mean` stands in for a value that is missing."""

    low: float
    high: float
    mean: float

    @classmethod
    def fit(cls, values: np.ndarray) -> "Scaler":
        return cls(low=np.nanmin(values), high=np.nanmax(values), mean=np.nanmean(values))

    def scale(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low) / (self.high - self.low or 1.0)

    def unscale(self, values: np.ndarray) -> np.ndarray:
        return values * (self.high - self.low) + self.low


class Profile(Section):
    target: Scaler
    covariates: dict[str, Scaler]
    # What errors are divided by: the capacity, or else the largest training reading.
    normaliser: float
    never_negative: bool
    cap: float | None
    zero_in_the_dark: bool
    # Minutes of the day that are night, where the sun cannot say.
    idle_minutes: list[int]
    # Half steps from a stamp to the middle of its interval.
    centre: int
    findings: Findings
    target_column: str | None
    latitude: float | None
    longitude: float | None
    timezone: str | None
    zoned: bool
    # No forecast lies above it.
    ceiling: float | None = None
    envelopes: Envelopes = {}
    # Without coordinates: the column whose envelope says when the site produces nothing.
    dark_by: str | None = None
    # Where neither the sun nor an envelope says so.
    night: Night | None = None
    # The stamps at which readings showed that a bound does not hold. They may lie after training.
    broken: dict[Bound, datetime] = {}
    # Found anew in any readings, and so not stored.
    doubted: dict[Bound, list[datetime]] = Field(default={}, exclude=True)
    record: Record | None = None
    # Later readings dwarf those of training, and so give the normaliser.
    outgrown: bool = False
    # Of weather with versions: the usual time from one to the next.
    issue_seconds: float | None = None
    last_stamp: datetime | None = None
    capacity: float | None = None
    # The covariates that the model has learnt to do without.
    patchy: list[str] = []
    # None where changes of level are not followed.
    level: Level | None = None
    # As the target's name states them.
    units: list[str] = []
    # Of the covariates, over all days that the run had.
    ranges: dict[str, WeatherRange] = {}
    # As sites.csv had it.
    ignore: list[str] = []

    @property
    def seen(self) -> Record:
        return self.record or Record(low=self.target.low, high=self.target.high)

    @property
    def tick(self) -> pd.Timestamp | None:
        return self.last_stamp and pd.Timestamp(self.last_stamp)

    def checked_against(self, series: SiteSeries, kind: str | None) -> "Profile":
        """With what these readings show: a new capacity, their level, and the bounds that they break."""
        series = series.with_values(series.readings.as_they_came)
        level = self.level and self.level.with_days_of(series)
        return self.but(level=level)._with_capacity(series.site.capacity, kind)._with_breaches(series, kind)

    def _with_capacity(self, capacity: float | None, kind: str | None) -> "Profile":
        if not (self.level and self.last_stamp and self.capacity and capacity) or capacity == self.capacity:
            return self
        grown = bool(self.ceiling and capacity > self.ceiling)
        return self.but(
            capacity=capacity,
            normaliser=capacity,
            # After a fall, readings from before it must not break the ceiling.
            ceiling=capacity if grown else self.ceiling,
            broken={bound: stamp for bound, stamp in self.broken.items() if not (grown and bound == "ceiling")},
            level=self.level.told_of(capacity / self.capacity, self.last_stamp)
            if kind in ("pv", "wind")
            else self.level,
        )

    def _with_breaches(self, series: SiteSeries, kind: str | None) -> "Profile":
        readings, noise = series.measured, self.seen.noise
        beyond: dict[Bound, np.ndarray] = {}
        # An inverter's own use at night is no reason to forecast less than nothing.
        if self.never_negative and kind != "pv":
            beyond["floor"] = readings < -noise
        if self.ceiling:
            beyond["ceiling"] = readings > self.ceiling + noise
        if self.night:
            beyond["night"] = self.night.steps_of(series) & (readings > max(noise, self.night.flicker))
        found = {bound: stamp for bound, steps in beyond.items() if (stamp := broken_at(series, steps))}
        # A run may have ended on a flat line before that was recognised.
        flat = series.times[np.isfinite(series.readings.stuck_from)]
        kept = {bound: stamp for bound, stamp in self.broken.items() if stamp not in flat}
        return self.but(broken=found | kept, doubted={bound: doubted_at(series, one) for bound, one in beyond.items()})

    def renewed(self, series: SiteSeries, kind: str | None) -> "Profile":
        """For a model that goes on to learn all these readings. The scalers are part of it, and stay."""
        checked = self.checked_against(series, kind)
        return checked.but(
            record=self.seen.widened_to(series.measured),
            ranges=_widened(self.ranges, series),
            ignore=series.site.ignore,
            last_stamp=series.last_stamp.to_pydatetime(),
            level=checked.level and checked.level.renewed(series.last_stamp),
        )


def fit_profile(
    series: SiteSeries, train: range, layout: Layout, preparation: Preparation, sun: Sun | None, public: PublicWeather
) -> Profile:
    site, target = series.site, series.measured[: train.stop]
    if np.isnan(target).all():
        cause = "data.ignore leaves" if series.counts.get("ignored") else "it has"
        raise InputError(f"Site {site.name!r} cannot learn: {cause} no reading in the training period. Check --train.")
    cleaning = preparation.cleaning
    cap = np.nanmean(target) + cleaning.cap_sd * np.nanstd(target) if cleaning.cap_sd else None
    capped = target if cap is None else np.minimum(target, cap)
    scaler = Scaler.fit(capped)
    if scaler.low == scaler.high:
        raise InputError(
            f"{site.file}: {series.target_name!r} of site {site.name!r} is constant over the training period, "
            "so there is nothing to learn. Check --target, or lengthen --train."
        )
    stamps = series.findings.convention
    centre = _CENTRE_OF[stamps] if stamps else _best_centre(target, sun)
    envelopes = {
        name: fit_envelope(series.covariates[name][: train.stop], series.times[: train.stop], series.step)
        for name in layout.enveloped
    }
    weather = WeatherView.of(series, layout, public, sun.clear_sky(centre) if sun else None, envelopes).by_step()
    covariates, patchy = {}, []
    for name, column in ({name: series.covariates[name] for name in layout.past_only} | weather).items():
        values = column[: train.stop]
        patchy += [name] * bool(np.isnan(values).mean() > _PATCHY_SHARE and name in layout.past_only)
        if preparation.discreet and np.isnan(values).all():
            values = np.zeros(1)
        if np.isnan(values).all():
            raise InputError(
                f"{site.weather or site.file}: {name!r} has no value in the training period of site "
                f"{site.name!r}. Give data that covers it, or take it out of features."
            )
        covariates[name] = Scaler.fit(values)
    peak = np.nanmax(np.abs(capped if cleaning.score_capped else target))
    is_net = preparation.data.kind == "net"
    dark = sun is not None and not is_net and _idle_at_night(target, sun, peak)
    has_nights = cleaning.skip_nights or preparation.data.kind == "pv"
    darkness = {
        name: in_the_dark(one, series.times[: train.stop], series.step) for name, one in envelopes.items() if not is_net
    }
    idle_under = (
        name for name, steps in darkness.items() if _mean_size(target[steps]) < _ENVELOPE_SHARE_OF_PEAK * peak
    )
    # Energy per step can exceed the capacity only in steps of over an hour.
    bounded = layout.by_origin and preparation.data.kind in ("pv", "wind") and layout.step_seconds <= 3600
    idle, dark_by = idle_minutes(series, train.stop) if has_nights and not dark else [], next(idle_under, None)
    night = Night.shown_by(series, train.stop) if has_nights and not dark else None
    if night:
        slots = np.unique(minutes_of_day(series))
        idle = sorted({*idle, *slots[night.covers(slots)].tolist()})
    guesses_night = preparation.data.kind == "pv" and sun is None and not dark_by
    later = np.abs(series.measured[train.stop :])
    has_later = not np.isnan(later).all()
    outgrown = has_later and bool(np.nanquantile(later, 0.99, method="lower") > _OUTGROWN * np.nanmax(np.abs(target)))
    arrivals = [np.diff(series.archives[name].arrivals) for name in layout.known_ahead if name in series.versioned]
    plain = [name for name in layout.past_only + layout.known_ahead if name not in layout.angles]
    ranges = {name: WeatherRange.of(name, series.covariates[name][: train.stop], series.step) for name in plain}
    return Profile(
        target=scaler,
        covariates=covariates,
        normaliser=site.capacity or (np.nanquantile(later, 0.999, method="lower") if outgrown else peak),
        never_negative=preparation.data.kind == "pv" or (scaler.low >= 0 and not is_net),
        cap=cap,
        zero_in_the_dark=dark,
        idle_minutes=idle,
        centre=centre,
        envelopes=envelopes,
        dark_by=dark_by,
        findings=series.findings,
        target_column=site.target,
        latitude=site.latitude,
        longitude=site.longitude,
        timezone=series.zone,
        zoned=series.times.tz is not None,
        ceiling=site.capacity if bounded and site.capacity and peak <= site.capacity else None,
        night=night if guesses_night else None,
        record=Record.of(target),
        outgrown=outgrown,
        issue_seconds=max((np.quantile(one, 0.9, method="lower") / 1e6 for one in arrivals if one.size), default=None),
        last_stamp=series.last_stamp.to_pydatetime(),
        capacity=site.capacity,
        patchy=patchy,
        ranges=_widened({name: known for name, known in ranges.items() if known}, series),
        ignore=site.ignore,
        units=sorted(units_in(series.target_name)),
        level=Level.of(series, train.stop, preparation.data.kind, preparation.window > 0)
        if preparation.features.level
        else None,
    )


def _widened(ranges: dict[str, WeatherRange], series: SiteSeries) -> dict[str, WeatherRange]:
    return ranges | {
        name: known.widened_to(name, series.covariates[name], series.step, name in series.stated_units)
        for name, known in ranges.items()
        if name in series.covariates
    }


def _idle_at_night(target: np.ndarray, sun: Sun, peak: float) -> bool:
    at_night = _mean_size(target[sun.dark()[: len(target)]])
    return bool(np.isnan(at_night) or at_night < _NIGHT_SHARE_OF_PEAK * peak)


def _mean_size(readings: np.ndarray) -> float:
    """NaN where nothing was measured."""
    measured = readings[~np.isnan(readings)]
    return float(np.abs(measured).mean()) if measured.size else np.nan


def _best_centre(target: np.ndarray, sun: Sun | None) -> int:
    """The stamp convention under which the readings follow the sun most closely."""
    if sun is None:
        return 0
    measured = np.flatnonzero(~np.isnan(target))

    def likeness(centre: int) -> float:
        clear_sky = sun.clear_sky(centre)[measured]
        return float(clear_sky @ target[measured] / (np.linalg.norm(clear_sky) or 1.0))

    return max((0, -1, 1), key=likeness)
