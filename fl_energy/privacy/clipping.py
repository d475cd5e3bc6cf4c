"""Bounding what one client can do to a round, also in whole numbers (Agarwal, Kairouz and Liu, 2021)."""

import math

import numpy as np

from fl_energy.config.federation_settings import PrivacySettings

# The clipping bound in whole steps. More would need Poisson draws beyond what floating point gets right.
STEPS = 2**14
# With adaptive clipping: the part of each round's budget that the count takes, and how fast the bound moves.
COUNT_SHARE = 0.1
_ADAPTATION_RATE = 0.2
# For the default networks: about how far they must move, in L2 norm, and the noise that each weight bears.
_TOTAL_UPDATE_NORM = 1.5
_BEARABLE_NOISE = 0.08


def first_bound(settings: PrivacySettings, rounds: int, asked: int, multiplier: float) -> float:
    """Noise grows with the bound. By default that just spans the weights' way, unless the noise would drown them."""
    if settings.clip or settings.mode not in ("site", "client-gaussian"):
        return settings.clip or 0.1
    averaged = asked if settings.mode == "site" else math.sqrt(asked)
    noise_per_bound = multiplier * sensitivity(settings, 1.0) * math.sqrt(rounds) / averaged
    return min(_TOTAL_UPDATE_NORM / rounds, _BEARABLE_NOISE / noise_per_bound)


def clipped(update: np.ndarray, bound: float, order: int = 2) -> np.ndarray:
    update = update.astype(np.float64)
    norm = float(np.linalg.norm(update, order))
    return update * (bound / max(norm, bound)) if math.isfinite(norm) else np.zeros_like(update)


def sensitivity(settings: PrivacySettings, bound: float) -> float:
    """How far a sum of terms within `bound` can move: other data may turn a term round, and none leaves it out."""
    return 2 * bound if settings.neighbours == "replace" else bound


def adapted_bound(bound: float, votes: float, asked: int, settings: PrivacySettings) -> float:
    within = min(max(0.5 + votes / asked, 0), 1)
    return bound * math.exp(-_ADAPTATION_RATE * (within - settings.clip_quantile))


def steps_per_unit(settings: PrivacySettings, bound: float, size: int) -> np.ndarray:
    """For a change within `bound`, and last a vote of a half. Other readings can turn either round."""
    vote = int(sensitivity(settings, STEPS) * math.sqrt(COUNT_SHARE * settings.adaptive) / 2)
    return np.append(np.full(size - 1, STEPS * math.sqrt(1 - COUNT_SHARE * settings.adaptive) / bound), 2 * vote)


def divergences(orders: np.ndarray, variance: float, l2: float, l1: float) -> np.ndarray:
    """A bound on Rényi divergence at whole orders, for a shift of these norms."""
    beyond_gaussian = np.minimum(((2 * orders - 1) * l2**2 + 6 * l1) / (4 * variance**2), 3 * l1 / (2 * variance))
    return np.asarray(orders * l2**2 / (2 * variance) + beyond_gaussian)
