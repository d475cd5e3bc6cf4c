"""How large a site was on each day, as a logarithm: a load's mean, and a plant's best two hours."""

import math

import numpy as np
import pandas as pd

from fl_energy.data.quality.cleaning import minutes_of_day
from fl_energy.data.series.site_series import SiteSeries

_DAY = pd.Timedelta(days=1)
_BEST_HOURS = pd.Timedelta(hours=2)
# The share of a day that must have readings. Many inverters are silent at night.
_ENOUGH_OF_A_LOAD, _ENOUGH_OF_A_PLANT = 0.8, 0.3
_BASE_LOAD = 0.2
# Tilted panels feel the height of the sun less than the ground does.
_SUNS_WEIGHT = 0.6
_WEEKS_FOR_A_PATTERN = 2
# With fewer in a day, equal readings are no sign of a stuck meter.
_STEPS_TO_MOVE = 4
# Best hours above this multiple of what a plant keeps up for three are a spike.
_SPIKE = 1.4


def first_day_of(series: SiteSeries, training_steps: int, kind: str | None) -> pd.Timestamp:
    """The stamp with which it begins. Days are 24 hours, from midnight, or for PV from the middle of its night."""
    start = series.times[0]
    if kind == "pv" and series.step < _DAY:
        turns = np.exp(2j * np.pi * minutes_of_day(series)[:training_steps] / 1440)
        noon = np.angle(np.nansum(np.maximum(series.measured[:training_steps], 0) * turns)) / (2 * np.pi) * _DAY
        return start - (start - start.normalize() - noon - _DAY / 2) % _DAY // series.step * series.step
    since_midnight = series.within_steps()[0].tz_localize(None) - series.local_days()[0]
    return start - since_midnight // series.step * series.step


def daily_sizes(series: SiteSeries, first: pd.Timestamp, kind: str | None) -> np.ndarray:
    """By day since `first`: its size, and a load's base. NaN for a day that lacks readings or stands still."""
    days = np.asarray((series.times[: series.length] - first) // _DAY)
    kept = days > max((series.times[0] - series.step - first) // _DAY, -1)
    days, readings, steps = days[kept], np.abs(series.measured[: series.length][kept]), _DAY / series.step
    if not days.size:
        return np.empty((0, 2))

    table = np.full((days[-1] + 1 - days[0], math.ceil(steps)), np.nan)
    table[days - days[0], np.arange(len(days)) - np.searchsorted(days, days)] = readings
    in_order, table, numbers = table, np.sort(table, axis=1), np.arange(days[0], days[-1] + 1)
    counts = (~np.isnan(table)).sum(axis=1)
    if kind in ("pv", "wind"):
        sun = _suns_height(first + pd.to_timedelta(numbers, "D"), series.site.latitude if kind == "pv" else None)
        sizes = bases = _best_hours(in_order, max(_BEST_HOURS // series.step, 1)) / sun
        enough = _ENOUGH_OF_A_PLANT
    else:
        sizes, enough = np.nansum(table, axis=1) / np.maximum(counts, 1), _ENOUGH_OF_A_LOAD
        bases = np.maximum(table[np.arange(len(table)), (_BASE_LOAD * counts).astype(int)], sizes / 100)
    moves = (np.fmax.reduce(table, axis=1) > table[:, 0]) | (steps < _STEPS_TO_MOVE)
    usable, found = (counts >= enough * steps) & (sizes > 0) & moves, np.full((days[-1] + 1, 2), np.nan)
    # Rounded, so that it does not matter where a file begins.
    found[numbers[usable]] = np.log(np.column_stack([sizes, bases])[usable]).round(4)
    return found


def _best_hours(days: np.ndarray, steps: int) -> np.ndarray:
    """By day: the highest mean of so many steps. A value at which the meter is stuck overnight does not count."""
    if steps == 1:
        return np.fmax.reduce(days, axis=1)
    for end, beside in ((0, 1), (-1, -2)):
        days = np.where((days > 0) & (days == days[:, [end]]) & (days == days[:, [beside]]), np.nan, days)
    apart, longer = pd.Series(np.pad(days, ((0, 0), (2 * steps, 0)), constant_values=np.nan).ravel()), steps * 3 // 2
    best, kept_up = (
        np.fmax.reduce(one.to_numpy().reshape(len(days), -1)[:, 2 * steps :], axis=1)
        for one in (apart.rolling(steps, 1).mean(), apart.rolling(longer, longer * 2 // 3 + 1).min())
    )
    return np.where(best > _SPIKE * kept_up, kept_up, best)


def weekday_effects(sizes: np.ndarray, trained: int) -> np.ndarray:
    """For each day: how its weekday stood out in the whole weeks of training."""
    weeks = sizes[: min(trained, len(sizes)) // 7 * 7].reshape(-1, 7)
    weeks = weeks[~np.isnan(weeks).any(axis=1)]
    if len(weeks) < _WEEKS_FOR_A_PATTERN:
        return np.zeros(len(sizes))
    return np.resize(np.median(weeks - np.median(weeks, axis=1, keepdims=True), axis=0), len(sizes))


def _suns_height(days: pd.DatetimeIndex, latitude: float | None) -> np.ndarray:
    if latitude is None:
        return np.ones(len(days))
    declination = -23.44 * np.cos(2 * np.pi * (days.day_of_year.to_numpy() + 10) / 365.25)
    return np.asarray(np.maximum(np.cos(np.radians(latitude - declination)), 0.1) ** _SUNS_WEIGHT)
