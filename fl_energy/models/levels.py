"""From quantiles at some levels to quantiles at others. Each function gives a matrix to multiply them with."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri


def interpolation(known: Sequence[float], wanted: Sequence[float]) -> np.ndarray:
    """Straight lines between the known levels. Beyond them, the tails of a normal distribution."""
    matrix = np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))]).reshape(len(known), len(wanted))
    for column, level in enumerate(wanted):
        if len(known) > 1 and not known[0] <= level <= known[-1]:
            outer, inner = (0, 1) if level < known[0] else (-1, -2)
            beyond = (ndtri(level) - ndtri(known[outer])) / (ndtri(known[outer]) - ndtri(known[inner]))
            matrix[[outer, inner], column] = 1 + beyond, -beyond
    return matrix


@lru_cache(maxsize=16)
def to_mean_and_quantiles(known: tuple[float, ...], wanted: tuple[float, ...]) -> np.ndarray:
    mean = interpolation(known, ((np.arange(1000) + 0.5) / 1000).tolist()).mean(axis=1)
    return np.column_stack([mean, interpolation(known, wanted)]).astype(np.float32)


@lru_cache(maxsize=16)
def keeping_the_point(known: tuple[float, ...], wanted: tuple[float, ...]) -> np.ndarray:
    """For a point forecast followed by quantiles."""
    matrix = np.zeros((1 + len(known), 1 + len(wanted)), np.float32)
    matrix[0, 0], matrix[1:, 1:] = 1, interpolation(known, wanted)
    return matrix
