"""How much better one method is than another, and how sure that is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

BLOCK_DAYS = 7
RESAMPLES = 1000
_MIN_BLOCKS = 4


@dataclass(frozen=True)
class Gain:
    """The share by which mean nRMSE falls. The 95% interval is None where the test period is too short."""

    estimate: float
    interval: tuple[float, float] | None


def bootstrap_gain(squared: np.ndarray, reference: np.ndarray, counts: np.ndarray, seed: int) -> Gain:
    """Circular block bootstrap over days.

    Each array has a row per day and a column per site: the sums of squared normalised errors of the
    two methods, and the rows behind them. Sites share their weather, so all are resampled on the same days.
    """
    days = len(counts)
    estimate = float(_gains(np.ones((1, days)), squared, reference, counts)[0])
    block = min(BLOCK_DAYS, days // _MIN_BLOCKS)
    if block == 0:
        return Gain(estimate, None)
    starts = np.random.default_rng(seed).integers(days, size=(RESAMPLES, -(-days // block), 1))
    drawn = ((starts + np.arange(block)) % days).reshape(RESAMPLES, -1)[:, :days]
    times_drawn = np.array([np.bincount(sample, minlength=days) for sample in drawn], dtype=float)
    low, high = np.quantile(_gains(times_drawn, squared, reference, counts), [0.025, 0.975])
    return Gain(estimate, (float(low), float(high)))


def _gains(times_drawn: np.ndarray, squared: np.ndarray, reference: np.ndarray, counts: np.ndarray) -> np.ndarray:
    # A site without rows in a resample adds nothing to either sum.
    rows = np.maximum(times_drawn @ counts, 1)
    ours, theirs = (np.sqrt(times_drawn @ sums / rows).sum(axis=1) for sums in (squared, reference))
    return np.divide(theirs - ours, theirs, out=np.zeros_like(ours), where=theirs > 0)


@dataclass(frozen=True)
class SeedGain(Gain):
    """The interval is over seeds, and None with only one."""

    seeds_ahead: int
    seeds: int

    @property
    def outlasts_the_seeds(self) -> bool:
        return self.interval is not None and self.interval[0] > 0


def gain_over_seeds(errors: np.ndarray, reference: np.ndarray) -> SeedGain:
    """Student's interval on the differences, paired by seed: methods share a seed's initial weights."""
    falls = (reference - errors) / (reference.mean() or 1.0)
    seeds, mean, interval = len(falls), float(falls.mean()), None
    if seeds > 1:
        margin = float(stdtrit(seeds - 1, 0.975) * falls.std(ddof=1) / np.sqrt(seeds))
        interval = mean - margin, mean + margin
    return SeedGain(mean, interval, int((falls > 0).sum()), seeds)
