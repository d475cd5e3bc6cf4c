"""Error measures. docs/reference/metrics.md defines them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

METRICS = ("mse", "rmse", "mae", "mbe", "r2", "maape", "nmse", "nrmse", "nmae", "nmbe", "skill")
QUANTILE_METRICS = ("quantile_loss", "nquantile_loss", "crps", "ncrps", "width", "nwidth", "coverage", "coverage_error")
BASELINE_SKILL = "baseline_skill"


def score(actual: np.ndarray, forecast: np.ndarray, persistence: np.ndarray, normaliser: float) -> dict[str, float]:
    """A measure that these rows leave undefined is NaN."""
    if actual.size == 0:
        return {"n": 0} | dict.fromkeys(METRICS, math.nan)
    error = forecast - actual
    mse, mae, mbe = float(np.mean(error**2)), float(np.mean(np.abs(error))), float(np.mean(error))
    variance = float(np.var(actual)) if np.ptp(actual) else 0.0
    persistence_mse = float(np.mean((persistence - actual) ** 2))
    return {
        "n": actual.size,
        "mse": mse,
        "rmse": math.sqrt(mse),
        "mae": mae,
        "mbe": mbe,
        "r2": 1 - mse / variance if variance else math.nan,
        "maape": float(np.mean(np.arctan2(np.abs(error), np.abs(actual)))),
        "nmse": mse / normaliser**2,
        "nrmse": math.sqrt(mse) / normaliser,
        "nmae": mae / normaliser,
        "nmbe": mbe / normaliser,
        "skill": 1 - math.sqrt(mse / persistence_mse) if persistence_mse else math.nan,
    }


def pinball(errors: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`errors` are the readings less the quantiles."""
    return np.maximum(levels * errors, (levels - 1) * errors)


def score_quantiles(
    actual: np.ndarray, quantiles: np.ndarray, levels: Sequence[float], daylight: np.ndarray, normaliser: float
) -> dict[str, float]:
    """The interval runs from the lowest level to the highest."""
    scores = dict.fromkeys(QUANTILE_METRICS, math.nan)
    if actual.size == 0:
        return scores
    errors, level = actual[:, None] - quantiles, np.array(levels)
    loss = float(pinball(errors, level).mean())
    scores |= {"quantile_loss": loss, "nquantile_loss": loss / normaliser}
    # Each quantile stands for the levels that are nearest to it. The CRPS of that distribution is this sum.
    edges = np.concatenate([[0], (level[1:] + level[:-1]) / 2, [1]])
    middles = (edges[1:] + edges[:-1]) / 2
    crps = float(2 * pinball(errors, middles).mean(axis=0) @ np.diff(edges))
    scores |= {"crps": crps, "ncrps": crps / normaliser}
    if len(levels) > 1:
        width, inside = float(np.mean(quantiles[:, -1] - quantiles[:, 0])), (errors[:, 0] >= 0) & (errors[:, -1] <= 0)
        scores |= {"width": width, "nwidth": width / normaliser}
        if daylight.any():
            coverage = float(inside[daylight].mean())
            scores |= {"coverage": coverage, "coverage_error": coverage - (levels[-1] - levels[0])}
    return scores


def skill_over(scores: pd.DataFrame, baseline: str, keys: list[str]) -> pd.Series:
    """For each row: the fall in RMSE against that baseline's row with the same keys."""
    groups = [scores[key] for key in keys] or np.zeros(len(scores))
    theirs = scores["nrmse"].where(scores["method"] == baseline).groupby(groups).transform("max")
    return 1 - scores["nrmse"] / theirs.where(theirs > 0)
