"""Many quantiles from ensembles at a few levels, the knots."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri


def knot_levels(quantiles: Sequence[float], count: int) -> list[float]:
    """From the lowest quantile to the highest, evenly on the probit scale, or the quantiles if there are no more.

    Stored models hold only the count, so this rule is part of their format.
    """
    if count >= len(quantiles):
        return list(quantiles)
    inner = ndtr(np.linspace(ndtri(quantiles[0]), ndtri(quantiles[-1]), count)[1:-1])
    return [quantiles[0], *np.round(inner, 12).tolist(), quantiles[-1]]


def at_every_level(grown: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """Rows of the point forecast and the knots, as rows of the point forecast and the quantiles.

    Knots are sorted and joined by straight lines on the probit scale, which is exact for a normal distribution.
    """
    count = grown.shape[1] - 1
    if count == len(quantiles):
        return grown
    probits = ndtri(quantiles)
    places = (probits - probits[0]) / (probits[-1] - probits[0]) * (count - 1)
    below = np.minimum(places.astype(int), count - 2)
    knots = np.sort(grown[:, 1:], axis=1)
    return np.column_stack([grown[:, 0], knots[:, below] + np.diff(knots, axis=1)[:, below] * (places - below)])
