"""A site's series as model inputs, and a model's outputs back as readings."""

from dataclasses import dataclass

import numpy as np

from fl_energy.config.data_settings import Preparation
from fl_energy.data.calendar import calendar_features, holiday_flags
from fl_energy.data.cleaning import fill_gaps, minutes_of_day
from fl_energy.data.layout import Layout
from fl_energy.data.profile import Profile
from fl_energy.data.series import SiteSeries
from fl_energy.data.solar import Sun
from fl_energy.data.windows import Windows, complete_runs

# Clear-sky irradiance in kW/m².
_DAYLIGHT = 0.02


@dataclass(frozen=True)
class SiteFeatures:
    series: SiteSeries
    profile: Profile
    # What baselines forecast from: as measured, or capped where scores are.
    readings: np.ndarray
    # What forecasts are scored against: the same, without any nights that are left out.
    actual: np.ndarray
    # One for every reading that has a whole window behind it.
    windows: Windows
    clear_sky: np.ndarray | None
    # Steps at which the forecast is zero.
    night: np.ndarray
    # For PV, the steps with sun enough to produce; otherwise all.
    daylight: np.ndarray
    counts: dict[str, int]

    def lead_positions(self, origins: np.ndarray) -> np.ndarray:
        return origins[:, None] + np.arange(1, self.windows.horizon + 1)

    def within_bounds(self, forecasts: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Forecasts by origin, lead and output, held to what the site can produce."""
        forecasts = np.where(self.night[self.lead_positions(origins), None], 0.0, forecasts)
        return np.maximum(forecasts, 0.0) if self.profile.never_negative else forecasts


def sun_over(series: SiteSeries, preparation: Preparation) -> Sun | None:
    site = series.site
    if preparation.data.kind != "pv" or site.latitude is None or site.longitude is None or not series.times.tz:
        return None
    return Sun(site.latitude, site.longitude, series.times)


def build_features(
    series: SiteSeries, profile: Profile, layout: Layout, preparation: Preparation, sun: Sun | None
) -> SiteFeatures:
    cleaning, measured = preparation.cleaning, series.measured
    clear_sky = sun.clear_sky(profile.centre) if sun else None
    if sun and profile.zero_in_the_dark:
        night, daylight = sun.dark(), sun.clear_sky(profile.centre) >= _DAYLIGHT
    else:
        daylight = ~np.isin(minutes_of_day(series), profile.idle_minutes)
        night = ~daylight & cleaning.skip_nights
    left_out = night & cleaning.skip_nights
    within = np.arange(len(measured)) < series.length
    # Many inverters are silent at night. Where nights are left out, that silence is a zero.
    known = np.where(left_out & within & np.isnan(measured), 0.0, measured)
    capped = known if profile.cap is None else np.minimum(known, profile.cap)
    filled = fill_gaps(capped, cleaning)
    readings = capped if cleaning.score_capped else known

    columns = [profile.target.scale(filled), *_covariate_columns(series, profile, layout)]
    # People follow the wall clock; sun and wind do not.
    times = series.times if preparation.data.kind in ("pv", "wind") else series.local_times()
    columns += calendar_features(times, layout.calendar)
    if layout.holidays:
        columns.append(holiday_flags(series.local_times(), layout.holidays))
    if layout.solar and sun is not None:
        columns += sun.features(profile.centre)

    windows = Windows(
        series=np.stack(columns, axis=1, dtype=np.float32),
        observed=np.where(left_out, np.nan, profile.target.scale(capped)).astype(np.float32),
        origins=np.flatnonzero(complete_runs(~np.isnan(filled), preparation.window) & ~np.isnan(known)),
        window=preparation.window,
        horizon=preparation.horizon,
        ahead_width=layout.ahead_width,
    )
    counts = {
        "missing": int((np.isnan(measured) & within).sum()),
        "filled": int((np.isnan(known) & ~np.isnan(filled)).sum()),
        "capped": int((capped < known).sum()),
        "nights_left_out": int((left_out & within).sum()),
    }
    return SiteFeatures(
        series, profile, readings, np.where(left_out, np.nan, readings), windows, clear_sky, night, daylight, counts
    )


def _covariate_columns(series: SiteSeries, profile: Profile, layout: Layout) -> list[np.ndarray]:
    columns = []
    for name in layout.past_only + layout.known_ahead:
        values, scaler = series.covariates[name], profile.covariates[name]
        if name in layout.angles:
            columns += [np.nan_to_num(wave(np.radians(values))) for wave in (np.sin, np.cos)]
        else:
            columns.append(scaler.scale(np.nan_to_num(values, nan=scaler.mean)))
    return columns
