import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

import fl_energy
from fl_energy.evaluation.diagnostics import permutation_importance
from fl_energy.evaluation.metrics import score_quantiles
from fl_energy.forecasting.calibration import apply_shifts, fit_shifts
from tests.browser import rendered
from tests.fleet import edit_csv, quick_run, write_fleet
from tests.models.test_contract import TEST, fitted

LEVELS = [0.1, 0.5, 0.9]
COLUMNS = ["q0.1", "q0.5", "q0.9"]


@pytest.fixture(scope="module")
def interval_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intervals")
    settings = {"quantiles": "0.9,0.1,0.5", "methods": "ffnn:finetune,lightgbm:boosting", "split": {"train": 0.4}}
    return quick_run(write_fleet(folder / "data", days=120), folder / "run", **settings)


def test_shifts_are_the_conformal_order_statistics():
    actual = np.arange(1.0, 20)[:, None]
    shifts = fit_shifts(actual, np.zeros((19, 1, 3)), np.ones((19, 1), bool), LEVELS)
    assert shifts[1, 0].tolist() == [2, 10, 18]


def test_each_lead_and_night_are_calibrated_apart():
    rng = np.random.default_rng(0)
    by_day = np.broadcast_to(np.arange(20_000)[:, None] % 2 == 0, (20_000, 2))
    actual = rng.normal(size=(20_000, 2)) * np.where(by_day, [1, 3], 0.1)
    shifts = fit_shifts(actual, np.zeros((20_000, 2, 3)), by_day, LEVELS)
    np.testing.assert_allclose(shifts[..., 2], norm.ppf(0.9) * np.array([[0.1, 0.1], [1, 3]]), rtol=0.05)


@given(st.lists(st.tuples(*[st.floats(-9, 9)] * 4), min_size=1, max_size=30))
def test_quantiles_never_cross(rows):
    values = np.array(rows)[:, None]
    by_day = values[..., 0] > 0
    quantiles = apply_shifts(values[..., 1:], by_day, fit_shifts(values[..., 0], values[..., 1:], by_day, LEVELS))
    assert (np.diff(quantiles) >= 0).all()


def test_interval_metrics_by_hand_and_against_scikit_learn():
    actual, quantiles = np.array([1.0, 5, 2, 0]), np.array([[0.0, 1, 2], [1, 2, 3], [2, 3, 6], [0, 0, 0]])
    scores = score_quantiles(actual, quantiles, LEVELS, np.array([True, True, True, False]), normaliser=10)
    pinball = np.mean([mean_pinball_loss(actual, quantiles[:, n], alpha=level) for n, level in enumerate(LEVELS)])
    expected = {"quantile_loss": pinball, "nquantile_loss": pinball / 10, "width": 2, "nwidth": 0.2}
    # By its definition, E|X - y| - E|X - X'| / 2, for the three quantiles with their shares of the levels.
    shares, apart = np.array([0.3, 0.4, 0.3]), np.abs(quantiles[:, :, None] - quantiles[:, None])
    crps = np.mean(np.abs(quantiles - actual[:, None]) @ shares - apart @ shares @ shares / 2)
    expected |= {"crps": crps, "ncrps": crps / 10}
    assert scores == pytest.approx(expected | {"coverage": 2 / 3, "coverage_error": 2 / 3 - 0.8})


def test_a_run_has_ordered_calibrated_quantiles_for_every_method(interval_run):
    rows = interval_run.predictions()
    assert list(rows)[-3:] == COLUMNS and (np.diff(rows[COLUMNS]) >= 0).all() and rows["q0.1"].min() == 0
    assert (rows.loc[rows["time"].dt.hour < 2, COLUMNS] == 0).all(axis=None)
    coverage = interval_run.summary()["coverage"]
    assert coverage[["ffnn:finetune", "lightgbm:boosting", "persistence"]].between(0.68, 0.9).all()


def test_a_fresh_forecast_has_the_quantiles_that_were_scored(interval_run, tmp_path):
    data, now = write_fleet(tmp_path, days=120), pd.Timestamp("2023-06-20 10:00")
    edit_csv(data / "site0.csv", lambda table: table[table["time"] <= now].tail(30))
    scored = interval_run.predictions("lightgbm:boosting", "alder")
    fresh = fl_energy.forecast(interval_run, data / "site0.csv", "lightgbm:boosting")
    np.testing.assert_allclose(fresh[COLUMNS], scored.loc[scored["origin"] == now.tz_localize("UTC"), COLUMNS])


def test_importance_finds_the_input_that_matters():
    rises = permutation_importance(fitted("lightgbm", 4).model, TEST, {"noise": [1], "known": [2]}, seed=0)
    assert rises["known"] > 0.1 and abs(rises["noise"]) < 0.005


def test_the_summaries_of_errors_match_the_predictions(interval_run):
    found = interval_run.methods["persistence"]["diagnostics"]
    assert sum(found["errors"]) == pytest.approx(1) and found["below"] == pytest.approx(LEVELS, abs=0.1)
    # Persistence errs in proportion to the output.
    assert found["skies"]["sunny"] > found["skies"]["cloudy"] > found["skies"]["overcast"]


@pytest.mark.slow
def test_a_browser_draws_the_interval_charts(interval_run, tmp_path):
    dom, console = rendered(interval_run.path / "report.html", tmp_path)
    assert console == [] and dom.count('class="chart js-plotly-plot"') == 13
