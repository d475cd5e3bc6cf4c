"""How far back a series remembers, and the window that this suggests."""

import numpy as np

_USEFUL_PARTIAL_CORRELATION = 0.05


def autocorrelation(values: np.ndarray, max_lag: int) -> np.ndarray:
    """For lags 0 to `max_lag`. Missing values count as the mean."""
    centred = np.nan_to_num(values - np.nanmean(values))
    sums = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(max_lag + 1)])
    return sums / sums[0] if sums[0] > 0 else np.eye(1, max_lag + 1)[0]


def partial_autocorrelation(correlations: np.ndarray) -> np.ndarray:
    """What each lag adds to the shorter ones, by the Durbin-Levinson recursion."""
    partial, weights, unexplained = [1.0], np.zeros(0), 1.0
    for lag in range(1, len(correlations)):
        new = (correlations[lag] - weights @ correlations[lag - 1 : 0 : -1]) / max(unexplained, 1e-12)
        weights = np.append(weights - new * weights[::-1], new)
        unexplained *= 1 - new**2
        partial.append(new)
    return np.array(partial)


def suggested_window(correlations: np.ndarray, count: int, longest: int) -> int:
    """The last lag up to `longest` that adds something beyond the noise of `count` readings."""
    threshold = max(_USEFUL_PARTIAL_CORRELATION, 3.5 / np.sqrt(count))
    useful = np.flatnonzero(np.abs(partial_autocorrelation(correlations[: longest + 1])) > threshold)
    return int(useful.max(initial=1))
