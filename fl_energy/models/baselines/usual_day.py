"""What stands in where a model cannot forecast: a site's usual day, by step of its clock and by output."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.data.series.site_series import SiteSeries
from fl_energy.models.baselines.climatology import day_places, means_and_quantiles

RECENT = pd.Timedelta(days=21)
_ENOUGH_DAYS = 7
_WEEK = pd.Timedelta(days=7)
# A load's level wanders, so the next days scatter more around the last weeks' mean than those weeks did.
_WIDER_FOR_LOAD = 1.2
_MOST_STORED_LEVELS = 11
# How long a departure from the usual lasts.
_MEMORY = {"pv": pd.Timedelta(hours=3), "wind": pd.Timedelta(hours=12)}
_MEMORY_OF_LOAD = pd.Timedelta(hours=1)


def stored_levels(levels: Sequence[float]) -> list[float]:
    picks = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_STORED_LEVELS)).round().astype(int)
    return [levels[pick] for pick in picks]


def usual_days(
    series: SiteSeries, readings: np.ndarray, stored: np.ndarray, levels: Sequence[float], kind: str | None
) -> np.ndarray:
    """From the last weeks where they have enough of a time of day, and else from the climatology `stored`."""
    months, slots, steps_a_day = day_places(series, kind)
    knots, of_season = stored_levels(levels), stored[months, slots].astype(float)
    recent = np.arange(max(series.length - RECENT // series.step, 0), series.length)
    table, counts = means_and_quantiles(readings[recent], slots[recent], steps_a_day, knots, on_new_days=True)
    of_late = np.where(counts[slots, None] >= _ENOUGH_DAYS, table[slots], of_season)
    if kind == "wind":
        # Three weeks of wind are weather, and no climate. They do show what the season can bring.
        usual = _reaching(of_season, of_late, knots, 1)
    else:
        silence = np.argmax(~np.isnan(readings[recent][::-1])) * series.step
        usual = _reaching(of_late, of_season, knots, float(np.clip(silence / _WEEK - 1, 0, 1)))
    if kind not in ("pv", "wind"):
        usual[:, 1:] += (_WIDER_FOR_LOAD - 1) * sides(knots) * distances(usual, knots)
    usual[:, 1:].sort()
    spread = np.array([np.interp(levels, knots, row) for row in np.eye(len(knots))]).reshape(len(knots), len(levels))
    return np.column_stack([usual[:, 0], usual[:, 1:] @ spread])


def _reaching(outputs: np.ndarray, other: np.ndarray, levels: Sequence[float], share: float) -> np.ndarray:
    """Each quantile goes this share of the way to the other's, where that lies further out."""
    beyond = np.maximum(sides(levels) * (other - outputs)[:, 1:], 0)
    return np.column_stack([outputs[:, 0], outputs[:, 1:] + share * sides(levels) * beyond])


def sides(levels: Sequence[float]) -> np.ndarray:
    """-1 for a quantile below the median, and 1 for one above it."""
    return np.sign(np.array(levels) - 0.5)


def distances(outputs: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """By row and level: how far out a quantile lies from the median, or without one from the mean."""
    centre = outputs[:, [1 + list(levels).index(0.5) if 0.5 in levels else 0]]
    return np.maximum(sides(levels) * (outputs[:, 1:] - centre), 0)


def departures(readings: np.ndarray, usual: np.ndarray, step: pd.Timedelta, kind: str | None) -> np.ndarray:
    """For each step: what is left of the latest reading's departure from the usual."""
    positions = np.arange(len(readings))
    latest = np.maximum.accumulate(np.where(np.isnan(readings), 0, positions))
    return np.nan_to_num(readings - usual)[latest] * fading(positions - latest, step, kind)


def fading(steps: np.ndarray, step: pd.Timedelta, kind: str | None) -> np.ndarray:
    return np.exp(-steps * (step / _MEMORY.get(kind or "", _MEMORY_OF_LOAD)))
