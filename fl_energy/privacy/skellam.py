"""Whole-numbered noise that clients add in shares, which a sum makes whole (Agarwal, Kairouz and Liu, 2021)."""

import math

import numpy as np

from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.privacy.clipping import COUNT_SHARE, adapted_bound, clipped, sensitivity
from fl_energy.privacy.noise import Noise

# The clipping bound in whole steps. More would need Poisson draws beyond what floating point gets right.
STEPS = 2**14


def noisy_share(
    update: np.ndarray, bound: float, settings: PrivacySettings, multiplier: float, quorum: int, noise: Noise
) -> np.ndarray:
    """In whole steps, with a vote on the bound last. The shares of `quorum` clients make the whole noise."""
    reach = sensitivity(settings, STEPS)
    vote = math.copysign(_vote(settings), 1 if np.linalg.norm(update) <= bound else -1)
    # Towards zero, so that rounding never lengthens a vector.
    steps = np.trunc(np.append(clipped(update, bound) * _steps_per_unit(settings, bound), vote))
    return steps + noise.skellam(len(steps), (multiplier * reach) ** 2 / quorum)


def mean_of_shares(total: np.ndarray, bound: float, asked: int, settings: PrivacySettings) -> tuple[np.ndarray, float]:
    """The mean to release, and the next round's bound."""
    mean = total[:-1] / _steps_per_unit(settings, bound) / asked
    return mean, adapted_bound(bound, total[-1] / _vote(settings) / 2, asked, settings) if settings.adaptive else bound


def divergences(orders: np.ndarray, variance: float, l2: float, l1: float) -> np.ndarray:
    """A bound on Rényi divergence at whole orders, for a shift of these norms."""
    beyond_gaussian = np.minimum(((2 * orders - 1) * l2**2 + 6 * l1) / (4 * variance**2), 3 * l1 / (2 * variance))
    return np.asarray(orders * l2**2 / (2 * variance) + beyond_gaussian)


def _steps_per_unit(settings: PrivacySettings, bound: float) -> float:
    return STEPS * math.sqrt(1 - COUNT_SHARE * settings.adaptive) / bound


def _vote(settings: PrivacySettings) -> int:
    """Other readings can turn a vote round, and so move the sum by twice this."""
    return int(sensitivity(settings, STEPS) * math.sqrt(COUNT_SHARE * settings.adaptive) / 2)
