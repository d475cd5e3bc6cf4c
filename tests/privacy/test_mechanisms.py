import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from opacus.accountants.analysis import rdp
from scipy import optimize, stats

from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.privacy.accounting import Accountant
from fl_energy.privacy.clipping import clipped, sensitivity
from fl_energy.privacy.gan import denoise, perturb_as_published
from fl_energy.privacy.noise import Noise
from tests.privacy.steps import through_steps

REPEATABLE = PrivacySettings(repeatable=True)
UPDATES = arrays(np.float32, 4, elements=st.floats(width=32))


def test_noise_has_the_stated_distribution():
    noise = Noise(REPEATABLE, 0)
    assert stats.kstest(noise.gaussian(50_000, 3), stats.norm(scale=3).cdf).pvalue > 0.01
    assert stats.kstest(noise.laplace(50_000, 3), stats.laplace(scale=3).cdf).pvalue > 0.01


@given(st.lists(UPDATES, min_size=1, max_size=5), UPDATES, UPDATES, st.integers(0, 3))
def test_one_client_moves_the_mean_by_no_more_than_the_sensitivity(others, one, replaced, dropouts):
    asked = len(others) + 1 + dropouts
    with_one, with_other, without = (
        through_steps([*others, *own], REPEATABLE, 0.3, 0, asked)[1] for own in ([one], [replaced], [])
    )
    assert np.linalg.norm(with_one - with_other) <= sensitivity(PrivacySettings(), 0.3) / asked + 1e-12
    assert np.linalg.norm(with_one - without) <= sensitivity(PrivacySettings(neighbours="remove"), 0.3) / asked + 1e-12


def test_clipping_by_hand():
    np.testing.assert_allclose(clipped(np.array([3.0, -4]), 1), [0.6, -0.8])
    np.testing.assert_allclose(clipped(np.array([3.0, -4]), 1, order=1), [3 / 7, -4 / 7])
    np.testing.assert_array_equal(clipped(np.array([3.0, -4]), 9), [3, -4])


def test_adaptive_clipping_finds_the_quantile_and_pays_for_its_count():
    settings = PrivacySettings(adaptive=True, clip_quantile=0.7, repeatable=True)
    updates, bound = [np.array([norm, 0.0]) for norm in range(1, 21)], 1.0
    for number in range(300):
        bound = through_steps(updates, settings, bound, 0.1, number=number)[2]
    assert bound == pytest.approx(14.5, rel=0.05)

    _, means, bounds = zip(
        *(through_steps(updates, settings, 10.5, 0.5, number=one) for one in range(1500)), strict=True
    )
    of_mean = np.std([mean[1] for mean in means]) / (2 * 10.5 / 20)
    of_count = np.std(np.log(bounds)) / 0.2 * 20
    assert (of_mean**-2 + of_count**-2) ** -0.5 == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(("noise", "rounds", "published"), [(0.2, 50, 776), (1.5, 6, 7.8)])
def test_gaussian_epsilon_matches_the_formula_of_balle_and_wang(noise, rounds, published):
    mu = math.sqrt(rounds) / noise

    def delta(epsilon):
        return stats.norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon + stats.norm.logcdf(-mu / 2 - epsilon / mu))

    epsilon = Accountant(PrivacySettings()).epsilon(noise, rounds)
    assert epsilon == pytest.approx(optimize.brentq(lambda value: delta(value) - 1e-5, 0, 2000), rel=1e-4)
    assert epsilon == pytest.approx(published, rel=0.01)


def opacus_epsilon(rate, noise, steps):
    orders = list(range(2, 64))
    divergences = rdp.compute_rdp(q=rate, noise_multiplier=noise, steps=steps, orders=orders)
    return rdp.get_privacy_spent(orders=orders, rdp=divergences, delta=1e-5)[0]


def test_record_epsilon_matches_opacus_and_grows_with_the_group():
    accountant = Accountant(PrivacySettings(mode="record"), steps=50)
    window = accountant.epsilon(1.2, 10)
    assert window == pytest.approx(opacus_epsilon(0.02, 1.2, 500), rel=1e-3)
    assert window < accountant.epsilon_of_group(1.2, 10, 1) < accountant.epsilon_of_group(1.2, 10, 25)
    # Without sampling, changing 3 windows is one Gaussian step of 6 clipping norms.
    whole = Accountant(PrivacySettings(mode="record", sample_rate=1))
    assert whole.epsilon_of_group(30, 4, 3) == pytest.approx(opacus_epsilon(1, 30 / 6, 4), rel=0.01)


def test_secret_sampling_helps_but_less_than_poisson_sampling_would():
    sampled, all_in = (Accountant(PrivacySettings(), drawn=drawn).epsilon(2, 100) for drawn in ((5, 100), None))
    assert opacus_epsilon(0.05, 2, 100) < sampled < all_in / 3


@pytest.mark.parametrize("mode", ["site", "record", "client-laplace"])
def test_the_noise_for_a_budget_spends_it_and_no_more(mode):
    accountant = Accountant(PrivacySettings(mode=mode, epsilon=8), steps=50 if mode == "record" else 1)
    assert 7.99 < accountant.epsilon(accountant.noise_for(20), 20) <= 8


def test_the_default_gan_brings_a_noisy_update_nearer_the_truth():
    rng = np.random.default_rng(0)
    public, true = rng.normal(0, 0.3, (2, 2000))
    noisy = true + rng.laplace(0, 1, 2000)
    assert np.std(denoise(noisy, public, 1.0, 60, seed=0) - true) < np.std(noisy - true) / 2


def test_the_published_gan_learns_to_perturb_at_about_the_budgets_scale():
    update = np.random.default_rng(0).normal(0, 0.01, 2000)
    untrained, trained = (np.std(perturb_as_published(update, 0.002, steps, seed=0) - update) for steps in (0, 300))
    assert abs(math.log(trained / (0.002 * 2**0.5))) < min(math.log(2), abs(math.log(untrained / (0.002 * 2**0.5))))
