"""Forecasts that need no training. They read the whole series, so they may look beyond the window."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.weather.derived import LOW_SUN


def persistence(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    latest = np.nan_to_num(features.readings[_latest_measured(features, origins)], nan=features.profile.target.mean)
    return np.repeat(latest[:, None], features.windows.horizon, axis=1)


def seasonal_naive(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """The newest reading at the same time of day; persistence while there is none."""
    day, steps = _steps_a_day(features), len(features.readings)
    by_day = np.append(features.readings, np.full(-steps % day, np.nan)).reshape(-1, day)
    latest_day = np.maximum.accumulate(np.where(np.isnan(by_day), 0, np.arange(len(by_day))[:, None]))
    newest = np.take_along_axis(by_day, latest_day, axis=0).ravel()
    positions = features.lead_positions(origins)
    days_back = np.ceil((positions - features.timing(origins).newest[:, None]) / day).astype(int)
    sources = positions - days_back * day
    forecasts = np.where(sources >= 0, newest[np.maximum(sources, 0)], np.nan)
    return np.where(np.isnan(forecasts), persistence(features, origins), forecasts)


def clear_sky_persistence(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """Output keeps its ratio to a clear sky: the origin's, or while the sun is low the last day's."""
    assert features.clear_sky is not None
    measured, day, latest = features.readings, _steps_a_day(features), _latest_measured(features, origins)[:, None]
    clear_sky = np.where(np.isnan(measured), 0.0, features.clear_sky)
    output = np.maximum(np.nan_to_num(measured), 0.0)
    day_output, day_sky = (_trailing_sums(values, day)[latest] for values in (output, clear_sky))
    daily_ratio = day_output / np.maximum(day_sky, LOW_SUN)
    current_ratio = output[latest] / np.maximum(clear_sky[latest], LOW_SUN)
    ratio = np.where(clear_sky[latest] >= LOW_SUN, current_ratio, daily_ratio)
    highest = features.profile.target.high * np.maximum(features.level_at(origins), 1)[:, None]
    return np.minimum(ratio * features.clear_sky[features.lead_positions(origins)], highest)


BASELINES: dict[str, Callable[[SiteFeatures, np.ndarray], np.ndarray]] = {
    "persistence": persistence,
    "seasonal-naive": seasonal_naive,
    "clear-sky": clear_sky_persistence,
}


def baseline_forecast(name: str, features: SiteFeatures, origins: np.ndarray, kind: str | None) -> np.ndarray:
    forecasts = BASELINES[name](features, origins)
    return np.maximum(forecasts, 0.0) if kind == "pv" else forecasts


def _latest_measured(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """With a window of 0, an origin needs no reading of its own."""
    measured = np.where(np.isnan(features.readings), 0, np.arange(len(features.readings)))
    return np.maximum.accumulate(measured)[features.timing(origins).newest]


def _steps_a_day(features: SiteFeatures) -> int:
    return max(round(pd.Timedelta(days=1) / features.series.step), 1)


def _trailing_sums(values: np.ndarray, length: int) -> np.ndarray:
    return np.convolve(values, np.ones(length))[: len(values)]
