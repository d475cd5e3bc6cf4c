"""From noise to epsilon, and back. Noise is a multiplier: its scale over the sensitivity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import dp_accounting
import numpy as np
from dp_accounting import rdp
from scipy.special import logsumexp
from scipy.stats import binom

from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.errors import InputError
from fl_energy.privacy import clipping

_ORDERS = [*range(2, 33), 48, 64, 128, 256]
# Orders close to 1 give the best bound where epsilon is large.
_GROUP_ORDERS = 1 + np.geomspace(0.011, 255, 100)
_MOST_NOISE = 1e6


@dataclass(frozen=True)
class Accountant:
    settings: PrivacySettings
    # For `record`: noisy steps in each release.
    steps: int = 1
    # For `site`: so many of so many clients are drawn in secret.
    drawn: tuple[int, int] | None = None
    # For `site`: the clients add the noise, in whole-numbered shares.
    in_shares: bool = False

    @property
    def delta(self) -> float:
        return 0.0 if self.settings.laplace else self.settings.delta

    def epsilon(self, noise: float, releases: int) -> float:
        if releases == 0:
            return 0.0
        if self.settings.laplace:
            return releases / noise
        if self.in_shares:
            # The smaller of the two sensitivities has the looser bound. Whole numbers are at most their squares.
            orders, shift = np.array(_ORDERS), clipping.STEPS
            each = clipping.divergences(orders, (noise * shift) ** 2, shift, shift**2)
            return float(rdp.compute_epsilon(orders, releases * each, self.delta)[0])
        count = releases * self.steps
        # Exact without sampling, and a valid bound with it.
        with np.errstate(divide="ignore"):
            plain = float(dp_accounting.get_epsilon_gaussian(noise / math.sqrt(count), self.delta))
        if not (self.settings.mode == "record" or self.drawn):
            return plain
        rate = self.settings.sample_rate if self.settings.mode == "record" else None
        orders, each = _divergences_of_a_step(noise, rate, self.drawn)
        return min(plain, float(rdp.compute_epsilon(orders, count * each, self.delta)[0]))

    def noise_for(self, releases: int) -> float:
        """What the settings ask for, given that this many releases are planned."""
        settings = self.settings
        if settings.noise:
            return settings.noise
        budget, releases = (settings.round_epsilon, 1) if settings.round_epsilon else (settings.epsilon, releases)
        assert budget
        return _least_noise(lambda noise: self.epsilon(noise, releases) <= budget)

    def epsilon_of_group(self, noise: float, releases: int, windows: int) -> float:
        """For `record`: a bound for changing this many windows at once.

        A step that samples j of them moves by at most 2j clipping norms, and Rényi divergence is jointly convex.
        """
        sampled, orders = np.arange(windows + 1), _GROUP_ORDERS[:, None]
        exponents = (orders - 1) * orders * (2 * sampled / noise) ** 2 / 2
        per_step = logsumexp(binom.logpmf(sampled, windows, self.settings.sample_rate) + exponents, axis=1)
        divergences = releases * self.steps * per_step / (_GROUP_ORDERS - 1)
        return float(rdp.compute_epsilon(_GROUP_ORDERS, divergences, self.delta)[0])


@lru_cache(maxsize=8)
def _divergences_of_a_step(
    noise: float, sample_rate: float | None, drawn: tuple[int, int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """By order. They add up over steps, and take far longer than a small round to compute."""
    gaussian = dp_accounting.GaussianDpEvent(noise)
    if sample_rate or not drawn:
        accountant = rdp.RdpAccountant(_ORDERS)
        accountant.compose(dp_accounting.PoissonSampledDpEvent(sample_rate or 1, gaussian))
    else:
        accountant = rdp.RdpAccountant(_ORDERS[:-2], dp_accounting.NeighboringRelation.REPLACE_ONE)
        accountant.compose(dp_accounting.SampledWithoutReplacementDpEvent(*drawn[::-1], gaussian))
    return accountant.orders, accountant.rdp


def _least_noise(suffices: Callable[[float], bool]) -> float:
    low, high = 1e-4, _MOST_NOISE
    if not suffices(high):
        raise InputError("privacy: no amount of noise gives so small an epsilon. Raise it.")
    while high / low > 1.00001:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high
