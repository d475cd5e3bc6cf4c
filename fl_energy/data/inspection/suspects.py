"""What looks like a fault of the plant, the meter or the clock, within a site or beside the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.weather.derived import measure_of

_DAY = pd.Timedelta(days=1)
_IDLE_SHARE_OF_PEAK = 0.002
_STUCK = pd.Timedelta(hours=6)
_STUCK_STEPS = 8
_DAYS_COMPARED = 14
_LEAST_SHIFT = pd.Timedelta(minutes=45)
_MAX_COMPARED_STEPS = 40_000
_MOST_LAG = pd.Timedelta(hours=14)
# The sun's course times a day sharply.
_LEAST_SHIFT_OF_THE_SUN = pd.Timedelta(minutes=20)
_DRIVEN_BY = {"pv": "irradiance", "wind": "speed"}
# Correlations.
_CLOSE, _CLOSE_DRIVER = 0.85, 0.6
_MOST_CODES = 3
_DISTINCT_READINGS = 10
# Readings as a share of the site's own 99th percentile.
GRID = np.linspace(-1.25, 1.5, 221)

_BANDWIDTH = 0.04
_MIN_SITES = 4
_ROBUST_DEVIATIONS = 3.5
_MIN_DISTANCE = 0.2
_LEVEL_FACTOR = 50


@dataclass(frozen=True)
class Stretch:
    start: pd.Timestamp
    length: pd.Timedelta

    def __str__(self) -> str:
        hours = self.length / pd.Timedelta(hours=1)
        length = f"{hours / 24:.1f} days" if hours >= 48 else f"{hours:.3g} h"
        return f"{length} from {self.start:%Y-%m-%d %H:%M}"


def gaps(series: SiteSeries) -> list[Stretch]:
    return _stretches(series, np.isnan(_values(series)), 1)


def outages(series: SiteSeries) -> list[Stretch]:
    """A day or more without output."""
    values = _values(series)
    peak = np.nanquantile(np.abs(values), 0.99)
    # Standby draw is slightly negative, but a net meter's export is no outage.
    idle = (values <= _IDLE_SHARE_OF_PEAK * peak) & (values >= -0.02 * peak)
    return _stretches(series, idle, max(_DAY // series.step, 1))


def stuck_values(series: SiteSeries) -> list[Stretch]:
    """The same reading for hours, other than next to zero or at the limit that a plant clips to."""
    values = _values(series)
    peak = np.nanmax(np.abs(values))
    repeats = np.append(values[:-1] == values[1:], False) & (np.abs(values) > 0.02 * peak) & (values < 0.98 * peak)
    runs = _stretches(series, repeats, max(_STUCK // series.step, _STUCK_STEPS) - 1)
    return [Stretch(run.start, run.length + series.step) for run in runs]


def codes(values: np.ndarray) -> dict[float, int]:
    """Values that repeat exactly, far from all others, and how often."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < _DISTINCT_READINGS + 2 * _MOST_CODES:
        return {}
    span, gaps, found = distinct[-_MOST_CODES - 1] - distinct[_MOST_CODES], np.diff(distinct), list[int]()
    for inward in range(_MOST_CODES):
        # Where nothing else is negative, -99 need not be far to be no reading.
        nines = distinct[inward] in (-99, -99.9, -99.99) and distinct[inward + 1] > -10
        found += range(inward + 1) if gaps[inward] > span or nines else []
        found += range(-inward - 1, 0) if gaps[-inward - 1] > 2 * span else []
    return {float(distinct[at]): int(counts[at]) for at in found if counts[at] > 1 and distinct[at] != 0}


def clock_shifts(series: SiteSeries, kind: str | None) -> list[tuple[pd.Timestamp, float]]:
    """Days on which the daily pattern moves, and by how many hours."""
    shifts = _pattern_shifts(series, series.times)
    if series.zone is None or kind == "pv":
        return shifts
    # People follow summer time and the sun does not, so only a shift on both clocks is suspect.
    local = [day for day, _ in _pattern_shifts(series, series.local_times())]
    return [(day, hours) for day, hours in shifts if any(abs(day - other) < _DAYS_COMPARED * _DAY for other in local)]


def covariate_lag(series: SiteSeries, kind: str | None) -> tuple[str, float] | None:
    """The covariate that follows the target most closely, if it does so best some hours later or earlier."""
    # Quarter-hourly means are fine enough, and a long series shows no more than its start does.
    stride = max(pd.Timedelta(minutes=15) // series.step, 1)
    step, count = stride * series.step, min(series.length, stride * _MAX_COMPARED_STEPS)
    target, *columns = (
        pd.Series(values[:count]).groupby(np.arange(count) // stride).mean()
        for values in (series.measured, *series.covariates.values())
    )
    others = dict(zip(series.covariates, columns, strict=True))
    lags = range(-(_MOST_LAG // step), _MOST_LAG // step + 1)
    with np.errstate(all="ignore"):
        fits = {
            (name, lag): target.corr(values.shift(-lag), min_periods=50)
            for name, values in others.items()
            if len(target) > 100
            for lag in lags
        }
    drivers = {name for name in others if measure_of(name) == _DRIVEN_BY.get(kind or "", "")}
    close = [key for key, fit in fits.items() if fit > (_CLOSE_DRIVER if key[0] in drivers else _CLOSE)]
    if not close:
        return None
    name, lag = max(close, key=lambda key: (key[0] in drivers, fits[key]))
    before, best, after = (fits.get((name, lag + by), np.nan) for by in (-1, 0, 1))
    # The top of the parabola through those three.
    shift = (lag + np.nan_to_num((after - before) / (4 * best - 2 * before - 2 * after or 1))) * step
    if kind == "pv" and name in drivers:
        suspect = abs(shift) >= _LEAST_SHIFT_OF_THE_SUN
    else:
        suspect = abs(lag * step) >= _LEAST_SHIFT and best - np.nan_to_num(fits[name, 0]) >= 0.01
    return (name, round(shift / pd.Timedelta(minutes=15)) / 4) if suspect else None


def _values(series: SiteSeries) -> np.ndarray:
    return series.measured[: series.length]


def _stretches(series: SiteSeries, mask: np.ndarray, shortest: int) -> list[Stretch]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    kept = lengths >= shortest
    return [
        Stretch(start, int(length) * series.step)
        for start, length in zip(series.times[starts[kept]], lengths[kept], strict=True)
    ]


def _pattern_shifts(series: SiteSeries, times: pd.DatetimeIndex) -> list[tuple[pd.Timestamp, float]]:
    """Compare the typical day of the fortnights before and after each day."""
    slot = max(series.step, pd.Timedelta(minutes=15))
    if slot > pd.Timedelta(hours=1) or _DAY % slot:
        return []
    wall = times[: series.length].tz_localize(None)
    days = pd.Series(_values(series)).groupby([wall.normalize(), (wall - wall.normalize()) // slot]).mean().unstack()
    days = days.reindex(columns=range(_DAY // slot))
    typical = days.rolling(_DAYS_COMPARED, min_periods=_DAYS_COMPARED // 2).mean().to_numpy()
    typical = np.nan_to_num(typical - typical.mean(axis=1, keepdims=True))
    typical /= np.linalg.norm(typical, axis=1, keepdims=True) + 1e-12
    before, after = typical[_DAYS_COMPARED - 1 : -_DAYS_COMPARED], typical[2 * _DAYS_COMPARED - 1 :]
    if len(after) == 0:
        return []
    slots = typical.shape[1]
    likeness = np.fft.irfft(np.fft.rfft(after) * np.fft.rfft(before).conj(), slots)
    moved = (likeness.argmax(axis=1) + slots // 2) % slots - slots // 2
    best, unmoved = likeness.max(axis=1), likeness[:, 0]
    suspect = (np.abs(moved) >= _LEAST_SHIFT / slot) & (best > 0.97) & (1 - best < 0.2 * (1 - unmoved))
    # The days around a shift all show it. Keep the one that shows it best.
    found: list[int] = []
    for position in sorted(np.flatnonzero(suspect), key=lambda position: unmoved[position] - best[position]):
        if all(abs(position - other) > _DAYS_COMPARED for other in found):
            found.append(int(position))
    return [
        (days.index[position + _DAYS_COMPARED], moved[position] * slot / pd.Timedelta(hours=1))
        for position in sorted(found)
    ]


def level_and_density(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The site's 99th percentile, and a Gaussian kernel density of its readings on GRID."""
    values = values[~np.isnan(values)]
    level = float(np.quantile(np.abs(values), 0.99)) or 1.0
    spacing = GRID[1] - GRID[0]
    cells = np.rint((np.clip(values / level, GRID[0], GRID[-1]) - GRID[0]) / spacing).astype(int)
    shares = np.bincount(cells, minlength=len(GRID)) / len(values)
    return level, gaussian_filter1d(shares, _BANDWIDTH / spacing) / spacing


def standing_apart(levels: dict[str, float], densities: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """Why each such site does: by the shape of its density, or by a level that suggests another unit."""
    reasons: dict[str, list[str]] = {name: [] for name in levels}
    if len(levels) >= 3:
        usual = np.median(list(levels.values()))
        for name, level in levels.items():
            if max(level / usual, usual / level) > _LEVEL_FACTOR:
                reasons[name].append(f"its readings are {level / usual:.3g} times the usual site's; check the unit")
    if len(levels) >= _MIN_SITES:
        curves = np.array(list(densities.values()))
        distances = np.abs(curves - np.median(curves, axis=0)).sum(axis=1) * (GRID[1] - GRID[0]) / 2
        spread = 1.4826 * np.median(np.abs(distances - np.median(distances)))
        limit = max(np.median(distances) + _ROBUST_DEVIATIONS * spread, _MIN_DISTANCE)
        for name, distance in zip(densities, distances, strict=True):
            if distance > limit:
                reasons[name].append(f"{distance:.0%} of its density lies elsewhere than the usual site's")
    return reasons
