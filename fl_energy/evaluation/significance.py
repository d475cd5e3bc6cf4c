"""Whether one method's nRMSE differs from another's by more than chance."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

FEWEST_DAYS = 8


@dataclass(frozen=True)
class Difference:
    mean: float
    standard_error: float
    degrees_of_freedom: float

    @property
    def p_value(self) -> float:
        if self.standard_error == 0:
            return float(self.mean == 0)
        return float(2 * stdtr(self.degrees_of_freedom, -abs(self.mean) / self.standard_error))


def daily_differences(squared: np.ndarray, reference: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A number for each day, whose mean is the difference in nRMSE, as a - b = (a² - b²) / (a + b) at each site.

    The arrays are as for `bootstrap_gain`.
    """
    rows = counts.sum(axis=0)
    both = np.sqrt(squared.sum(axis=0) / rows) + np.sqrt(reference.sum(axis=0) / rows)
    return len(counts) * ((squared - reference) / np.where(both > 0, rows * both, 1)).mean(axis=1)


def paired_test(differences: np.ndarray) -> Difference:
    """Diebold and Mariano (1995), with the variance of Newey and West (1987). A row per seed, a column per day.

    The luck of the seeds adds to that of the days.
    """
    (seeds, days), series = differences.shape, differences.mean(axis=0)
    # The bandwidth of Lazarus et al. (2018). Such a variance is too low by `bias`, and rests on few degrees of freedom.
    width, centred = math.ceil(1.3 * math.sqrt(days)), series - series.mean()
    terms = [
        (1 - abs(lag) / width) * (centred[abs(lag) :] @ centred[: days - abs(lag)]) for lag in range(1 - width, width)
    ]
    bias = 1 - width / days + (width / days) ** 2 / 3
    parts = [(sum(terms) / days**2 / bias, 1.5 * days / width)]
    parts += [(differences.mean(axis=1).var(ddof=1) / seeds, seeds - 1)] if seeds > 1 else []
    variance = sum(part for part, _ in parts)
    # Satterthwaite (1946).
    freedom = variance**2 / sum(part**2 / degrees for part, degrees in parts) if variance > 0 else math.inf
    return Difference(float(series.mean()), math.sqrt(max(variance, 0)), float(freedom))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted for their number (Holm, 1979)."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(p_values), 0, -1)).clip(max=1)
    return adjusted
