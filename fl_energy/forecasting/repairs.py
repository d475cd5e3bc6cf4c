"""A model's inputs with their holes closed, where enough of them is real."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.alignment import TargetClock
from fl_energy.data.series.clock import microseconds, steps_within
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.weather.archive import WeatherArchive
from fl_energy.forecasting.checks import Checks
from fl_energy.models.baselines.usual_day import distances, fading, sides

_DAY = pd.Timedelta(days=1)
# How long a model can do without readings: one that rests on the latest, and one that rests on earlier weeks.
_SHORT_SILENCE = pd.Timedelta(hours=6)
_LONG_SILENCE = 7 * _DAY
_DAYS_THAT_WEATHER_KEEPS = 2
# Made-up readings are smoother than real ones, and make a model surer than it should be.
_WIDER_WITHOUT_READINGS = 0.2
_MEMORY_OF_HISTORY = 3 * _DAY


@dataclass(frozen=True)
class Repaired:
    features: SiteFeatures
    # From 0 to 1: how much of what the model rests on is made up, and how much of what its readings told is lost.
    doubt: float
    loss: float

    def widened(self, forecast: np.ndarray, usual: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """By lead and output. With the doubt, the variance grows to the usual day's, if that is greater."""
        own = distances(forecast, levels)
        variance = (own * (1 + _WIDER_WITHOUT_READINGS * self.loss)) ** 2
        variance += self.doubt * np.maximum(distances(usual, levels) ** 2 - variance, 0)
        return np.column_stack([forecast[:, 0], np.sort(forecast[:, 1:] + sides(levels) * (np.sqrt(variance) - own))])


def repaired(checks: Checks, expected: np.ndarray, preparation: Preparation) -> Repaired | None:
    """`expected` stands in for a reading. None where the usual day is the better forecast."""
    features, kind = checks.features, preparation.data.kind
    series, layout, lacking = features.series, features.weather.layout, checks.lacking_weather()
    by_weather = bool(layout.known_ahead) and kind in ("pv", "wind") and preparation.looks_far
    unknown = checks.in_window[np.isnan(features.readings[checks.in_window])]
    silence = checks.steps_without_readings if checks.window else 0
    if layout.history:
        enough_readings = silence * series.step <= _LONG_SILENCE
    else:
        enough_readings = silence * series.step <= _SHORT_SILENCE and len(unknown) <= checks.window / 2
    share = max((np.isin(checks.leads, steps).mean() for steps in lacking.values()), default=0.0)
    if share > 0.5 if by_weather else not enough_readings:
        return None

    if not features.timetable.issued.isin(checks.timing.issued).any():
        measured = series.readings.as_they_came.copy()
        measured[unknown] = expected[unknown]
        series = series.with_values(measured)
    public = features.weather.public
    if lacking or checks.lacking_sources():
        series = _as_known_at(series, checks.timing.issued)
        holds = {name for name in lacking if kind == "wind" or name in layout.angles}
        filled = {name: _carried_on(series.covariates[name], series.step, name in holds) for name in lacking}
        series = replace(series, covariates=series.covariates | filled)
        # A forecast for tomorrow can do without today's measured weather.
        vital = [name for name in lacking if name in layout.known_ahead or not preparation.looks_far]
        if any(np.isnan(filled[name][lacking[name][lacking[name] >= checks.newest]]).any() for name in vital):
            return None
        clock = TargetClock(series.times, series.step, None, 0)
        own = {
            name: WeatherArchive.without_versions(clock, series.covariates[name])
            for name in preparation.features.public
        }
        public = public | dict.fromkeys(checks.lacking_sources(), own)
    if layout.history:
        loss = 1 - np.exp(-silence * series.step / _MEMORY_OF_HISTORY)
    else:
        loss = 1 - float(fading(np.array(silence), series.step, kind)) ** 2
    doubt = share if by_weather else 0.0 if layout.history else loss
    return Repaired(features.mended(series, preparation, public, checks.timing), float(doubt), float(loss))


def _as_known_at(series: SiteSeries, origin: pd.DatetimeIndex) -> SiteSeries:
    stamps = microseconds(series.times)
    frozen = {name: series.archives[name].known(microseconds(origin), stamps) for name in series.versioned}
    return replace(series, covariates=series.covariates | frozen, versioned=[])


def _carried_on(values: np.ndarray, step: pd.Timedelta, holds: bool) -> np.ndarray:
    """From the same time of an earlier day, unless it has no daily cycle and `holds`. Then from the last value."""
    known, day = pd.Series(values), steps_within(_DAY, step)
    filled = known
    for days in range(1, 1 if holds else _DAYS_THAT_WEATHER_KEEPS + 1):
        filled = filled.fillna(known.shift(days * day))
    return filled.fillna(known.ffill(limit=_DAYS_THAT_WEATHER_KEEPS * day)).to_numpy()
