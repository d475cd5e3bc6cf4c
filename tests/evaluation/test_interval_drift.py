import numpy as np
import pandas as pd
import pytest

from fl_energy.evaluation.drift import find_drift


def kinds(coverage, promised=0.8):
    days = pd.DataFrame({"coverage": coverage}, pd.date_range("2024-01-01", periods=len(coverage)))
    sound = {"error": 0.0, "size": 1.0, "square": 1.0, "square persistence": 2.0, "outside": False}
    return {one.kind: one for one in find_drift(days.assign(**sound), 1.0, promised) if one.current}


def daily_coverage(seed, share, days):
    """A day's hours miss together, as they do a day ahead: its share deviates by about 0.2."""
    return np.random.default_rng(seed).beta(4 * share, 4 * (1 - share), days)


@pytest.mark.parametrize(("share", "fewest", "most"), [(0.64, 85, 100), (0.8, 0, 1), (0.95, 0, 0)])
def test_of_100_sites_those_are_named_whose_interval_is_too_narrow_for_six_weeks(share, fewest, most):
    assert fewest <= sum("interval" in kinds(daily_coverage(seed, share, 42)) for seed in range(100)) <= most


def test_a_sudden_lack_is_named_within_two_weeks_with_its_day():
    drift = kinds([0.8] * 50 + [0.2] * 14)["interval"]
    assert str(drift.since) == "2024-02-20" and drift.evidence == "the 80% interval holds only 20% of the readings"


def test_skill_is_judged_at_the_capacity_of_its_day():
    # An RMSE of 0.8 is 1.6 times the baseline's, and above the test period's only at half the capacity.
    means = {"error": 0.0, "size": 5.0, "square": 0.64, "square persistence": 0.25, "outside": False}
    days = pd.DataFrame(means, pd.date_range("2024-01-01", periods=14))
    assert not find_drift(days.assign(capacity=1.0), 1.0)
    assert [one.kind for one in find_drift(days.assign(capacity=0.5), 1.0)] == ["lost skill"]
