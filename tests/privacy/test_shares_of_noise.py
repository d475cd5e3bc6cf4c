"""The Skellam mechanism, against scipy's distribution and the Gaussian's exact account."""

import dp_accounting
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.privacy import clipping
from fl_energy.privacy.accounting import Accountant
from tests.privacy.steps import through_steps


@pytest.mark.parametrize(("variance", "shift", "order"), [(20, 1, 2), (20, 3, 5), (200, 10, 4), (4, 2, 3)])
def test_the_bound_is_above_the_divergence_of_the_distributions(variance, shift, order):
    values, noise = np.arange(-150, 151), stats.skellam(variance / 2, variance / 2)
    exact = logsumexp(order * noise.logpmf(values - shift) + (1 - order) * noise.logpmf(values)) / (order - 1)
    assert 0 < exact <= clipping.divergences(np.array([order]), variance, shift, shift)[0] < 2.5 * exact


@pytest.mark.parametrize(("noise", "rounds"), [(1.0, 1), (6.0, 100), (30.0, 100)])
def test_the_account_is_that_of_a_gaussian_by_renyi_divergence(noise, rounds):
    event = dp_accounting.GaussianDpEvent(noise)
    renyi = dp_accounting.rdp.RdpAccountant([*range(2, 33), 48, 64, 128, 256]).compose(event, rounds).get_epsilon(1e-5)
    ours = Accountant(PrivacySettings(delta=1e-5), in_shares=True).epsilon(noise, rounds)
    assert dp_accounting.pld.PLDAccountant().compose(event, rounds).get_epsilon(1e-5) < renyi <= ours < renyi * 1.0001


@pytest.mark.parametrize(("present", "quorum"), [(2, 2), (4, 4), (8, 4)])
def test_a_quorum_makes_the_whole_noise_even_for_a_client_that_takes_off_its_own_share(present, quorum):
    """Replacing a site can move the sum by twice the bound."""
    settings, size, bound, multiplier = PrivacySettings(epsilon=1, repeatable=True), 40_000, 0.5, 0.01
    update = np.full(size, 0.1)
    terms, mean, _ = through_steps([update] * present, settings, bound, multiplier, quorum=quorum)
    assert (sum(terms) % 1 == 0).all()
    of_others = sum(terms[1:])[:-1].std() * bound / clipping.STEPS
    assert of_others == pytest.approx(multiplier * 2 * bound * ((present - 1) / (quorum - 1)) ** 0.5, rel=0.02)
    assert mean.mean() == pytest.approx(bound / size**0.5, rel=0.03)
    assert stats.normaltest(mean).pvalue > 1e-3


def test_no_share_is_longer_than_the_account_assumes():
    rng = np.random.default_rng(0)
    for adaptive in (False, True):
        settings = PrivacySettings(epsilon=1, adaptive=adaptive)
        update = rng.normal(size=50)
        update *= 0.999 / np.linalg.norm(update)
        within, beyond = through_steps([update, -9 * update], settings, 1.0, 0, quorum=2)[0]
        assert 1.99 * clipping.STEPS < np.linalg.norm(within - beyond) <= 2 * clipping.STEPS
