from dataclasses import replace

import numpy as np
import pytest

from fl_energy.models.baselines.naive import clear_sky_persistence, persistence, seasonal_naive
from tests.fleet import prepared_sites, quick_experiment


@pytest.fixture(scope="module")
def features(fleet):
    return prepared_sites(quick_experiment(fleet, horizon=26))[1]["alder"].features


def with_readings(features, readings):
    return replace(features, readings=readings)


def test_persistence_and_seasonal_naive_by_hand(features):
    readings = np.arange(506.0)
    readings[78] = np.nan
    counting, origin = with_readings(features, readings), np.array([100])
    assert persistence(counting, origin).tolist() == [[100] * 26]
    assert seasonal_naive(counting, origin).tolist() == [[77, 54, *range(79, 101), 77, 54]]
    assert seasonal_naive(counting, np.array([5]))[0, [0, 18]].tolist() == [5, 0]


def test_clear_sky_persistence_is_exact_under_a_steady_sky_by_day_and_night(features):
    steady, origins = with_readings(features, 3 * features.clear_sky), np.arange(48, 72)
    np.testing.assert_allclose(clear_sky_persistence(steady, origins), steady.readings[steady.lead_positions(origins)])


def test_clear_sky_persistence_carries_the_origins_cloud_forward(features):
    readings = 4 * features.clear_sky
    readings[60] /= 2
    forecast = clear_sky_persistence(with_readings(features, readings), np.array([60]))
    assert forecast[0, 0] == pytest.approx(2 * features.clear_sky[61])
