"""A site's series as model inputs, and a model's outputs back as readings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.config import Preparation
from fl_energy.data.calendar import calendar_features
from fl_energy.data.layout import Layout
from fl_energy.data.profile import Profile
from fl_energy.data.series import SiteSeries
from fl_energy.data.solar import Sun
from fl_energy.data.windows import Windows, complete_runs


@dataclass(frozen=True)
class SiteFeatures:
    series: SiteSeries
    profile: Profile
    # One for every measured reading that has a whole window behind it.
    windows: Windows
    clear_sky: np.ndarray | None
    dark: np.ndarray | None

    def lead_positions(self, origins: np.ndarray) -> np.ndarray:
        return origins[:, None] + np.arange(1, self.windows.horizon + 1)

    def to_readings(self, outputs: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """A model's outputs in the data's own unit, within what the site can produce."""
        forecasts = self.profile.target.unscale(outputs.astype(float))
        if self.dark is not None and self.profile.zero_in_the_dark:
            forecasts[self.dark[self.lead_positions(origins)]] = 0.0
        return np.maximum(forecasts, 0.0) if self.profile.never_negative else forecasts


def sun_over(series: SiteSeries, preparation: Preparation) -> Sun | None:
    site = series.site
    if preparation.data.kind != "pv" or site.latitude is None or site.longitude is None or not series.times.tz:
        return None
    return Sun(site.latitude, site.longitude, series.times)


def build_features(
    series: SiteSeries, profile: Profile, layout: Layout, preparation: Preparation, sun: Sun | None
) -> SiteFeatures:
    target = _fill_forward(series.measured, preparation.data.max_gap)
    columns = [profile.target.scale(target)]
    for name in layout.past_only + layout.known_ahead:
        scaler = profile.covariates[name]
        columns.append(scaler.scale(np.nan_to_num(series.covariates[name], nan=scaler.mean)))
    # People follow the wall clock; sun and wind do not.
    follows_wall_clock = series.zone is not None and preparation.data.kind not in ("pv", "wind")
    columns += calendar_features(
        series.times.tz_convert(series.zone) if follows_wall_clock else series.times, layout.calendar
    )
    if layout.solar and sun is not None:
        columns += sun.features(profile.centre)

    usable = complete_runs(~np.isnan(target), preparation.window) & ~np.isnan(series.measured)
    windows = Windows(
        series=np.stack(columns, axis=1, dtype=np.float32),
        origins=np.flatnonzero(usable),
        window=preparation.window,
        horizon=preparation.horizon,
        ahead_width=layout.ahead_width,
    )
    if sun is None:
        return SiteFeatures(series, profile, windows, None, None)
    return SiteFeatures(series, profile, windows, sun.clear_sky(profile.centre), sun.dark())


def _fill_forward(values: np.ndarray, limit: int) -> np.ndarray:
    return pd.Series(values).ffill(limit=limit).to_numpy() if limit else values
