"""Readings that cannot be true: a logger's codes, and a meter that stands still."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.data.features.profile import Profile, Scaler
from fl_energy.data.quality.limits import Record, equal_runs
from fl_energy.data.series.clock import steps_within
from fl_energy.data.series.site_series import SiteSeries

_HOUR = pd.Timedelta(hours=1)
# What loggers write for "no value".
_CODES = np.array([999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1])
# In sizes of the site: a home can buy a heat pump, but a plant cannot outdo its capacity.
_FAR_BEYOND = 10
_BEYOND_CAPACITY = 2
_WEATHER_FAR_BEYOND = 20
# A flat line is half as long again as any that the model has seen, within these hours.
_STUCK_HOURS = (6, 24)
_IDLE_HOURS = {"pv": (24, 24), "wind": (24, 72)}
_FEWEST_EQUAL = 4
_MOST_SPIKES = 3


def screened(series: SiteSeries, profile: Profile, kind: str | None) -> SiteSeries:
    """Impossible values count as missing, and flat lines are marked. Neither rests on a later reading."""
    readings = series.readings
    if readings.is_screened:
        return series
    wrong, wrong_at_last = (
        _impossible(one, series, profile.seen, profile.normaliser, kind)
        for one in (readings.as_they_came, readings.final)
    )
    readings = replace(
        readings,
        final=np.where(wrong_at_last, np.nan, readings.final) if wrong_at_last.any() else readings.final,
        provisional=None if readings.provisional is None else np.where(wrong, np.nan, readings.provisional),
        impossible=np.where(wrong, readings.as_they_came, np.nan) if wrong.any() else None,
    )
    readings = replace(
        readings, stuck_after=_stuck_after(readings.as_they_came, series.step, profile, kind), is_screened=True
    )
    counts = series.counts | ({"impossible": int(wrong.sum())} if wrong.any() else {})
    return _with_possible_weather(replace(series, readings=readings, counts=counts), profile)


def without_spikes(series: SiteSeries, kind: str | None) -> SiteSeries:
    """Where no training period says what is possible, the bulk of the readings does."""
    readings = series.measured
    plain = readings[~np.isnan(readings) & ~np.isin(np.abs(readings), _CODES)]
    if not (bulk := plain[np.argsort(np.abs(plain))[:-_MOST_SPIKES]]).any():
        return series
    wrong = _impossible(readings, series, Record.of(bulk), series.site.capacity or 0, kind)
    counts = series.counts | {"impossible": int(wrong.sum())}
    return replace(series.with_values(np.where(wrong, np.nan, readings)), counts=counts)


def _impossible(
    readings: np.ndarray, series: SiteSeries, seen: Record, normaliser: float, kind: str | None
) -> np.ndarray:
    capacity, size = series.site.capacity, max(seen.size, normaliser)
    low, high = -_FAR_BEYOND * size, _FAR_BEYOND * size
    if kind in ("pv", "wind"):
        low = min(seen.low, 0) - size
        high = _BEYOND_CAPACITY * max(capacity * max(series.step / _HOUR, 1), size) if capacity else high
    return (readings < low) | (readings > high) | (np.isin(np.abs(readings), _CODES) & seen.is_left_by(readings, 0.5))


def _stuck_after(readings: np.ndarray, step: pd.Timedelta, profile: Profile, kind: str | None) -> np.ndarray | None:
    def too_many(known: int | None, hours: tuple[int, int]) -> int:
        fewest, most = (max(steps_within(count * _HOUR, step), _FEWEST_EQUAL) for count in hours)
        return most if known is None else int(np.clip(known * 1.5, fewest, most))

    seen = profile.seen
    idle = too_many(seen.idle_run, _IDLE_HOURS.get(kind or "", _STUCK_HOURS))
    needed = np.where(seen.is_idle(readings), idle, too_many(seen.stuck_run, _STUCK_HOURS))
    if not (flat := np.flatnonzero(equal_runs(readings) >= needed)).size:
        return None
    # Gaps end no line, but any other reading does.
    others = np.cumsum(~np.isnan(readings))[flat] - np.arange(len(flat))
    begins = (np.diff(readings[flat], prepend=np.nan) != 0) | (np.diff(others, prepend=-1) != 0)
    first = np.maximum.accumulate(np.where(begins, np.arange(len(flat)), 0))
    after = np.full(len(readings), np.nan)
    after[flat] = np.maximum(flat[first + needed[flat] - 1] - flat, 0)
    return after


def _with_possible_weather(series: SiteSeries, profile: Profile) -> SiteSeries:
    def sound(name: str, values: np.ndarray) -> np.ndarray:
        scaler = profile.covariates.get(name)
        wrong = _impossible_weather(values, scaler) if scaler else np.zeros(0, bool)
        return np.where(wrong, np.nan, values) if wrong.any() else values

    return replace(
        series,
        covariates={name: sound(name, values) for name, values in series.covariates.items()},
        archives={name: replace(one, values=sound(name, one.values)) for name, one in series.archives.items()},
    )


def _impossible_weather(values: np.ndarray, scaler: Scaler) -> np.ndarray:
    """A dry month says little about rain, so only large numbers count."""
    ranges_beyond = np.maximum(scaler.low - values, values - scaler.high) / (scaler.high - scaler.low or 1.0)
    far = (ranges_beyond > _WEATHER_FAR_BEYOND) & (np.abs(values) >= _CODES[0])
    # Sun and air pressure can well be 999.
    code = np.isin(np.abs(values), _CODES) & ((values < 0) | (values > _CODES[1]))
    return far | (code & (ranges_beyond > 0.5))
