"""Error measures. docs/metrics.md defines them."""

import math

import numpy as np

METRICS = ("mse", "rmse", "mae", "mbe", "r2", "maape", "nmse", "nrmse", "nmae", "nmbe", "skill")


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


def score_by_lead(
    actual: np.ndarray, forecast: np.ndarray, persistence: np.ndarray, normaliser: float
) -> list[dict[str, float]]:
    """Takes a row per origin and a column per lead, and scores only what was measured."""
    scores = []
    for column in range(actual.shape[1]):
        rows = ~np.isnan(actual[:, column])
        cells = rows, column
        scores.append({"lead": column + 1} | score(actual[cells], forecast[cells], persistence[cells], normaliser))
    return scores
