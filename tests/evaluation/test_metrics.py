import math

import numpy as np
import pytest

from fl_energy.evaluation.comparison import bootstrap_gain
from fl_energy.evaluation.metrics import score


def test_every_metric_by_hand():
    actual, forecast, persistence = np.array([[0.0, 0, 2, 6], [0, 1, 4, 5], [3, 3, 5, 3]])
    expected = {"n": 4, "mse": 1.5, "rmse": 1.5**0.5, "mae": 1, "mbe": 0.5, "r2": 0.75, "skill": 1 - 1.5**0.5 / 3}
    expected |= {"nmse": 0.015, "nrmse": 1.5**0.5 / 10, "nmae": 0.1, "nmbe": 0.05}
    expected["maape"] = (0 + math.pi / 2 + math.pi / 4 + math.atan(1 / 6)) / 4
    assert score(actual, forecast, persistence, normaliser=10) == pytest.approx(expected)


def test_undefined_scores_are_nan():
    steady = score(np.full(3, 0.1), np.full(3, 1.1), np.full(3, 0.1), 1)
    assert steady["mae"] == pytest.approx(1) and math.isnan(steady["r2"]) and math.isnan(steady["skill"])
    assert math.isnan(score(*np.zeros((3, 0)), 1)["rmse"])


def test_a_steady_gain_has_no_spread():
    reference = np.random.default_rng(0).random((60, 3))
    gain = bootstrap_gain(0.81 * reference, reference, np.ones((60, 3)), seed=0)
    assert (gain.estimate, *gain.interval) == pytest.approx((0.1, 0.1, 0.1))


def test_the_interval_covers_a_true_gain_of_zero_when_days_are_correlated():
    rng, covered = np.random.default_rng(1), 0
    for _ in range(100):
        # Spells of three like days: resampling single days would cover only about 74%.
        ours, theirs = np.repeat(rng.gamma(4, size=(2, 120, 1)), 3, axis=1)
        low, high = bootstrap_gain(ours, theirs, np.ones((360, 1)), seed=0).interval
        covered += low < 0 < high
    assert 87 <= covered <= 99


def test_three_days_give_no_interval():
    assert bootstrap_gain(np.ones((3, 1)), np.ones((3, 1)), np.ones((3, 1)), seed=0).interval is None
