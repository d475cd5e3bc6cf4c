"""A site's series as model inputs, and a model's outputs back as readings."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.input_columns import InputColumns
from fl_energy.data.features.layout import NEIGHBOURS, Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.level.factors import Levels
from fl_energy.data.quality.cleaning import fill_gaps, minutes_of_day
from fl_energy.data.quality.limits import Bound, holds_at
from fl_energy.data.quality.screening import screened
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import Timetable, build_timetable
from fl_energy.data.weather.public import PublicWeather
from fl_energy.data.weather.solar import Sun, in_the_dark
from fl_energy.data.weather.view import WeatherView
from fl_energy.data.windows.windows import Windows, complete_runs, join_windows

# Clear-sky irradiance in kW/m².
_DAYLIGHT = 0.02


@dataclass
class PretrainedSoFar:
    """The pretrained model's forecasts that have been computed, and where other processes leave theirs."""

    by_origin: dict[int, np.ndarray] = field(default_factory=dict)
    folder: Path | None = None


@dataclass(frozen=True)
class SiteFeatures:
    """`origins` are always those of `windows`."""

    series: SiteSeries
    profile: Profile
    # What baselines forecast from: as they came, or capped where scores are.
    readings: np.ndarray
    # What forecasts are scored against: the final readings, without any nights that are left out.
    actual: np.ndarray
    # One for every origin that has a whole window behind it.
    windows: Windows
    # A row for each of those.
    timetable: Timetable
    weather: WeatherView
    clear_sky: np.ndarray | None
    # Steps at which the forecast is zero.
    night: np.ndarray
    # For PV, the steps with sun enough to produce; otherwise all.
    daylight: np.ndarray
    counts: dict[str, int]
    # Whether leads are scored on the same target times.
    same_rows: bool
    levels: Levels
    pretrained: PretrainedSoFar = field(default_factory=PretrainedSoFar)

    def mended(
        self, series: SiteSeries, preparation: Preparation, public: PublicWeather, only: Timetable
    ) -> "SiteFeatures":
        """For a fallback: from a series on the same clock, whose faults have been taken out or made good."""
        return _features(series, self.profile, self.weather.layout, preparation, public, only)

    def timing(self, origins: np.ndarray) -> Timetable:
        every = self.windows.origins
        # Mostly they follow each other, and need neither a search nor a copy.
        first = int(every.searchsorted(origins[0])) if len(origins) else 0
        in_a_row = slice(first, first + len(origins))
        return self.timetable[in_a_row if np.array_equal(every[in_a_row], origins) else every.searchsorted(origins)]

    def windows_for(self, layout: Layout) -> Windows:
        """A model that does not see the neighbours gets them without those columns."""
        own = self.weather.layout
        if layout.neighbours or not own.neighbours:
            return self.windows
        return replace(self.windows, series=np.delete(self.windows.series, own.input_groups()[NEIGHBOURS], axis=1))

    def level_at(self, origins: np.ndarray) -> np.ndarray:
        """For each origin: what its window's readings are divided by, and so its forecast is multiplied by."""
        timing = self.timing(origins)
        return self.levels.at(timing.first, timing.newest)

    def factors_known_at(self, newest: int) -> np.ndarray:
        """The level of every step, as the readings up to that position tell."""
        return self.levels.by_step(int(self.levels.in_force(np.array([newest]))[0]))

    def normalisers(self, positions: np.ndarray) -> np.ndarray:
        """What the errors at these steps are divided by."""
        return self.profile.normaliser * self.levels.capacity_shares(positions)

    def levelled_before(self, stop: int) -> np.ndarray:
        """The readings as they would be at the level that the models know."""
        return (self.readings / self.factors_known_at(stop - 1))[:stop]

    def lacks_neighbours(self, origins: np.ndarray) -> np.ndarray:
        return np.isnan(self.series.neighbour_means()[0, self.timing(origins).newest])

    def lead_positions(self, origins: np.ndarray) -> np.ndarray:
        return self.timing(origins).positions(self.windows.horizon)

    def actual_at(self, origins: np.ndarray) -> np.ndarray:
        """By origin and slot: NaN where nothing was measured, or a slot is spare."""
        delivered = self.timing(origins).delivered(self.windows.horizon)
        return np.where(delivered, self.actual[self.lead_positions(origins)], np.nan)

    def within_bounds(self, forecasts: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Forecasts by origin, lead and output, held to what the site can produce."""
        profile, positions = self.profile, self.lead_positions(origins)
        newest = self.series.times[self.timing(origins).newest]

        def holds(bound: Bound) -> np.ndarray:
            return holds_at(profile.broken.get(bound), profile.doubted.get(bound, []), newest)[:, None, None]

        dark = self.night[positions, None]
        if profile.night:
            dark = dark | (profile.night.steps_of(self.series)[positions, None] & holds("night"))
        floor = np.where(holds("floor") & profile.never_negative, 0.0, -np.inf)
        ceiling = np.where(holds("ceiling"), profile.ceiling or np.inf, np.inf)
        if profile.ceiling and profile.capacity and profile.capacity < profile.ceiling:
            ceiling = np.where(self.level_at(origins)[:, None, None] < 1, profile.capacity, ceiling)
        return np.clip(np.where(dark, 0.0, forecasts), floor, ceiling)


def sun_over(series: SiteSeries, preparation: Preparation) -> Sun | None:
    site = series.site
    if not preparation.data.follows_the_sun or site.latitude is None or site.longitude is None or not series.times.tz:
        return None
    return _sun(site.latitude, site.longitude, series.times[0], series.step, len(series.times))


@lru_cache(maxsize=1)
def _sun(latitude: float, longitude: float, start: pd.Timestamp, step: pd.Timedelta, steps: int) -> Sun:
    return Sun(latitude, longitude, pd.date_range(start, periods=steps, freq=step))


def site_features(
    series: SiteSeries,
    profile: Profile,
    layout: Layout,
    preparation: Preparation,
    public: PublicWeather,
    only: tuple[pd.DatetimeIndex, Timetable] | None = None,
) -> SiteFeatures:
    """The one way from readings to a model's inputs: in a backtest, `score`, `update` and `forecast`.

    For every origin on the series' clock, or `only` on this clock for these. Each sees what was known at its time.
    """
    series = screened(series, profile, preparation.data.kind)
    profile = profile.checked_against(series, preparation.data.kind)
    series = series.on(only[0], int(only[1].newest[-1]) + 1) if only else series
    return _features(series, profile, layout, preparation, public, only[1] if only else None)


def _features(
    series: SiteSeries,
    profile: Profile,
    layout: Layout,
    preparation: Preparation,
    public: PublicWeather,
    only: Timetable | None,
) -> SiteFeatures:
    cleaning, measured, sun = preparation.cleaning, series.measured, sun_over(series, preparation)
    clear_sky = sun.clear_sky(profile.centre) if sun else None
    if sun and profile.zero_in_the_dark:
        night, daylight = sun.dark(), sun.clear_sky(profile.centre) >= _DAYLIGHT
    else:
        daylight = ~np.isin(minutes_of_day(series), profile.idle_minutes)
        night = ~daylight & cleaning.skip_nights
    left_out = night & cleaning.skip_nights
    if profile.dark_by:
        dark = in_the_dark(profile.envelopes[profile.dark_by], series.times, series.step)
        night, daylight = night | dark, daylight & ~dark
    within = np.arange(len(measured)) < series.length
    # Many inverters are silent at night. Where nights are left out, that silence is a zero.
    known, final = (
        np.where(left_out & within & np.isnan(one), 0.0, one) for one in (series.readings.as_they_came, measured)
    )
    cap = np.inf if profile.cap is None else profile.cap
    capped = np.minimum(known, cap)
    filled = fill_gaps(capped, cleaning)

    timetable = only or build_timetable(series.times, series.zone, series.findings.convention, preparation)
    if preparation.window:
        whole = complete_runs(~np.isnan(filled), preparation.window) & ~np.isnan(known)
        timetable = timetable[whole[timetable.newest]]
    weather = WeatherView.of(series, layout, public, clear_sky, profile.envelopes)
    levels = Levels.on(series, profile.level)
    in_force = levels.in_force(timetable.newest)

    def windows_under(finding: int) -> Windows:
        """What is found about the level holds for earlier readings too, so each finding has rows of its own."""
        factors, inputs, gapless = levels.by_step(finding), capped, filled
        if (factors != 1).any():
            inputs = np.minimum(known / factors, cap)
            gapless = fill_gaps(inputs, cleaning)
        columns = InputColumns(weather, profile, preparation, sun, gapless, inputs)
        targets = profile.target.scale(np.minimum(final / factors, cap))
        observed = np.where(left_out, np.nan, targets).astype(np.float32)
        return (columns.by_origin if layout.by_origin else columns.by_step)(timetable[in_force == finding], observed)

    counts = {
        "missing": int((np.isnan(measured) & within).sum()),
        "filled": int((np.isnan(known) & ~np.isnan(filled)).sum()),
        "capped": int((capped < known).sum()),
        "nights_left_out": int((left_out & within).sum()),
    }
    return SiteFeatures(
        series=series,
        profile=profile,
        readings=capped if cleaning.score_capped else known,
        actual=np.where(left_out, np.nan, np.minimum(final, cap) if cleaning.score_capped else final),
        windows=join_windows([windows_under(finding) for finding in np.unique(in_force).tolist() or [0]]),
        timetable=timetable,
        weather=weather,
        clear_sky=clear_sky,
        night=night,
        daylight=daylight,
        counts=counts,
        same_rows=preparation.split.same_rows,
        levels=levels,
    )
