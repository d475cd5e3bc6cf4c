"""Summaries of a site's errors for the report. They are counts and means, so the readings can stay."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.windows.windows import Windows
from fl_energy.evaluation.disclosure import significant
from fl_energy.evaluation.site_scoring import scored_cells
from fl_energy.models.forecaster import Forecaster

# Of the normalised error. The outer bins also take all that lies beyond them.
ERROR_EDGES = np.linspace(-0.505, 0.505, 102)
SKIES = {"overcast": 0.0, "cloudy": 0.5, "sunny": 0.8}

_DAYS_AROUND = 31
_SHUFFLED_ROWS = 1024


def describe_errors(
    features: SiteFeatures,
    origins: np.ndarray,
    forecasts: np.ndarray,
    levels: Sequence[float],
    kind: str | None,
    fewest_rows: int,
) -> dict[str, Any]:
    """For PV by daylight only: at night every method is right."""
    positions = features.lead_positions(origins)
    counted = scored_cells(features, origins) & features.daylight[positions]
    steps = np.flatnonzero(np.bincount(positions[counted]))
    if len(steps) < fewest_rows:
        return {}
    actual, forecasts = features.actual[positions][counted], forecasts[counted]
    errors = (forecasts[:, 0] - actual) / features.normalisers(positions[counted])
    histogram = np.histogram(np.clip(errors, ERROR_EDGES[0], ERROR_EDGES[-1]), ERROR_EDGES)[0]
    described: dict[str, Any] = {"errors": histogram.tolist()}
    if levels:
        # A tie, as at zero output, counts half.
        quantiles = forecasts[:, 1:]
        described["below"] = ((actual[:, None] < quantiles) + (actual[:, None] == quantiles) / 2).mean(axis=0).tolist()
    if kind == "pv":
        skies = _sky_of_each_step(features)
        described["skies"] = {
            sky: significant(float(np.sqrt(np.mean(errors[skies[positions[counted]] == number] ** 2))), 3)
            for sky, number in sorted(zip(SKIES, range(len(SKIES)), strict=True))
            if (skies[steps] == number).sum() >= max(fewest_rows, 1)
        }
    return described


def permutation_importance(
    model: Forecaster, windows: Windows, groups: dict[str, list[int]], seed: int
) -> dict[str, float]:
    """The rise in the point forecast's RMSE, on the scaled target, when a group of inputs comes from other windows."""
    rng, shape = np.random.default_rng(seed), model.shape
    picks = rng.permutation(len(windows))[: max(_SHUFFLED_ROWS // shape.horizon, 128)]
    inputs, targets = windows.inputs(picks), windows.targets(picks)
    first_ahead, variants = shape.past_width - shape.ahead_width, []
    for columns in [[], *groups.values()]:
        past, ahead = (array.copy() for array in inputs)
        known = [column - first_ahead for column in columns if column >= first_ahead]
        past[..., columns] = np.roll(past[..., columns], 1, axis=0)
        ahead[..., known] = np.roll(ahead[..., known], 1, axis=0)
        variants.append((past, ahead))
    forecasts = model.predict_inputs(*map(np.concatenate, zip(*variants, strict=True)))[..., 0]
    intact, *shuffled = np.sqrt(np.nanmean((forecasts.reshape(-1, *targets.shape) - targets) ** 2, axis=(1, 2)))
    return {name: float(rmse - intact) for name, rmse in zip(groups, shuffled, strict=True)}


def _sky_of_each_step(features: SiteFeatures) -> np.ndarray:
    """Its place in SKIES, by the day's output as a share of the good days around it. That is hindsight."""
    days, measured = pd.factorize(features.series.local_days().asi8)[0], ~np.isnan(features.readings)
    daily = np.where(np.bincount(days, measured), np.bincount(days, np.where(measured, features.readings, 0)), np.nan)
    good = pd.Series(daily).rolling(_DAYS_AROUND, center=True, min_periods=1).quantile(0.9).to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.digitize(np.nan_to_num(daily / good), list(SKIES.values())[1:])[days]
