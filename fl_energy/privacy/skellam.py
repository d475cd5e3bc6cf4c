"""Whole-numbered noise that clients add in shares, which a sum makes whole (Agarwal, Kairouz and Liu, 2021)."""

import math

import numpy as np

from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.privacy.clipping import COUNT_SHARE, sensitivity

# The clipping bound in whole steps. More would need Poisson draws beyond what floating point gets right.
STEPS = 2**14


def steps_per_unit(settings: PrivacySettings, bound: float, size: int) -> np.ndarray:
    """For a change within `bound`, and last a vote of a half. Other readings can turn either round."""
    vote = int(sensitivity(settings, STEPS) * math.sqrt(COUNT_SHARE * settings.adaptive) / 2)
    return np.append(np.full(size - 1, STEPS * math.sqrt(1 - COUNT_SHARE * settings.adaptive) / bound), 2 * vote)


def divergences(orders: np.ndarray, variance: float, l2: float, l1: float) -> np.ndarray:
    """A bound on Rényi divergence at whole orders, for a shift of these norms."""
    beyond_gaussian = np.minimum(((2 * orders - 1) * l2**2 + 6 * l1) / (4 * variance**2), 3 * l1 / (2 * variance))
    return np.asarray(orders * l2**2 / (2 * variance) + beyond_gaussian)
