"""Groups from repeated signals, against planted ones and against chance."""

import numpy as np
import pytest

from fl_energy.evaluation.clusters import Grouping, find_stable_clusters

PLANTED = [0, 0, 1, 0, 1, 1, 0, 1]


def searches(apart, seed):
    """Four of eight clients. Only the first setting tells, the second is far noisier, and each search has its luck."""
    rng = np.random.default_rng(seed)
    found = rng.normal(size=(4, 8, 3)) * [1, 100, 1] + rng.normal(0, 20, (4, 1, 3))
    found[..., 0] += apart * np.array(PLANTED)
    return found


def grouped(found):
    return find_stable_clusters(found, most=3, min_size=2, seed=0)


@pytest.mark.parametrize("seed", range(3))
def test_planted_groups_are_found_beside_louder_noise(seed):
    grouping = grouped(searches(6, seed))
    assert grouping.clusters == PLANTED and grouping.stable


def test_clients_that_are_alike_are_seldom_split():
    groupings = [grouped(searches(0, seed)) for seed in range(40)]
    # At the intended 2%, over three of forty has a chance under 1%.
    assert sum(one.stable for one in groupings) <= 3
    assert all(one.stable == any(one.clusters) for one in groupings)


def test_groups_that_only_one_search_shows_do_not_count():
    found = searches(0, seed=0)
    found[0, :, 0] += 1000 * np.array(PLANTED)
    assert grouped(found).clusters == [0] * 8


@pytest.mark.parametrize("found", [np.ones((4, 5, 2)), searches(50, 0)[:, :1], searches(50, 0)[:, 1:3]])
def test_too_few_or_identical_clients_have_no_stable_groups(found):
    assert grouped(found) == Grouping([0] * found.shape[1], {}, stable=False)


def test_searches_that_agree_exactly_need_no_scatter():
    assert grouped(np.tile(np.array(PLANTED, float)[:, None], (4, 1, 2))).clusters == PLANTED
