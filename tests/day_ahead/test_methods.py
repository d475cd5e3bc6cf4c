import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import fl_energy
from fl_energy import InputError
from fl_energy.federation.client.participant import ACTIONS, ClientSettings, Participant
from fl_energy.federation.protocol.messages import SiteRequest
from fl_energy.forecasting.calibration import blend_weights
from fl_energy.models.networks.ffnn import FFNNForecaster
from fl_energy.models.networks.leadwise import LeadwiseForecaster
from fl_energy.models.networks.lstm import LSTMForecaster
from fl_energy.models.networks.narx import NARXForecaster
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod
from fl_energy.storage import read_json
from tests.day_ahead.farms import ZONE, farm_tables, local, morning_experiment, morning_run, write_farms

PERCENTILES = tuple(percent / 100 for percent in range(1, 100))


@given(seed=st.integers(0, 999), members=st.integers(2, 4))
def test_blend_weights_go_from_equal_ones_to_those_of_the_least_error(seed, members):
    rng = np.random.default_rng(seed)
    actual = rng.random(50)
    forecasts = actual[:, None] + rng.normal(0, 1, (50, 1)) + rng.normal(0, rng.uniform(0.1, 2, members), (50, members))
    equal, to_one = np.full(members, 1 / members), {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(
        lambda w: np.mean((forecasts @ w - actual) ** 2),
        equal,
        bounds=[(0, 1)] * members,
        constraints=to_one,
        tol=1e-12,
    ).x
    for days, expected in ((0, equal), (60, (equal + best) / 2), (1e9, best)):
        np.testing.assert_allclose(blend_weights(forecasts, actual, days), expected, atol=1e-3)


def test_an_ensemble_is_each_sites_weighted_mean_of_the_methods_that_pool_nothing(backtest):
    weights = read_json(RunPaths(backtest.path).calibration("ensemble", "north"))["weights"]
    assert list(weights) == ["leadwise:finetune", "lightgbm:boosting"] and sum(weights.values()) == pytest.approx(1)

    def in_april(method):
        rows = backtest.predictions(method, "north")
        return rows.loc[rows["origin"] > local("2023-04-01"), "forecast":]

    pd.testing.assert_frame_equal(
        in_april("ensemble"), sum(weight * in_april(label) for label, weight in weights.items())
    )
    assert "Members of ensemble" in (backtest.path / "report.html").read_text()
    with pytest.raises(InputError, match="has no model of its own"):
        backtest.model("ensemble", "north")


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        (["ffnn:local", "ffnn:pooled", "ensemble"], "needs two methods that pool no readings"),
        (["ffnn:local", {"method": "ensemble", "members": ["ffnn:local", "lstm:local"]}], "is none of the methods"),
        ([{"method": "ffnn:local", "members": ["a", "b"]}], "only an ensemble has members"),
        (["ffnn:local", "lstm:local", {"method": "ensemble", "training": {"epochs": 2}}], "trains nothing"),
    ],
)
def test_an_ensemble_that_cannot_be_is_refused(methods, cause):
    with pytest.raises(InputError, match=cause):
        fl_energy.load_experiment({"methods": methods})


def test_climatology_has_the_training_quantiles_of_the_time_of_day(backtest):
    readings = farm_tables()["east"][0].set_index("time")["power"][: local("2023-02-20")]
    noons = readings[readings.index.hour == 12]
    row = backtest.predictions("climatology", "east").set_index("time").loc["2023-02-28 12:00Z"]
    assert [row["forecast"], row["q0.2"], row["q0.9"]] == pytest.approx([noons.mean(), *noons.quantile([0.2, 0.9])])


def test_scores_are_by_lead_from_the_origin_and_a_short_day_is_scored_once(backtest):
    rows, metrics = (
        backtest.predictions("ensemble", "east"),
        backtest.metrics.query("method == 'ensemble' and site == 'east'"),
    )
    assert rows["time"].is_unique and (rows["time"] - rows["origin"] == pd.to_timedelta(rows["lead"], "h")).all()
    assert (rows["origin"].dt.tz_convert(ZONE).dt.hour == 10).all()
    assert metrics["lead"].tolist() == list(range(15, 39)) and metrics["n"].sum() == len(rows)
    by_hand = (rows["forecast"] - rows["actual"]).abs().groupby(rows["lead"]).mean()
    np.testing.assert_allclose(metrics["mae"], by_hand)


def test_the_leadwise_head_does_not_grow_with_the_quantiles_and_they_never_cross():
    few, many = (
        LeadwiseForecaster(fl_energy.InputShape(2, 6, 4, 3, levels)) for levels in (PERCENTILES[6::7], PERCENTILES)
    )
    assert sum(map(torch.numel, few.parameters())) == sum(map(torch.numel, many.parameters()))
    forecasts = many(torch.randn(5, 2, 4), torch.randn(5, 6, 3) * 5)
    assert forecasts.shape == (5, 6, 100) and (forecasts[..., 1:].diff() >= -1e-6).all()


@pytest.mark.parametrize("sites", [3, 40])
def test_a_leadwise_forecast_uses_its_own_sites_part_alone_in_any_batch(sites):
    model = LeadwiseForecaster(fl_energy.InputShape(2, 6, 4, 3, site_column=2, sites=sites))
    past, ahead = torch.rand(3, 2, 4), torch.rand(3, 6, 3)
    ahead[..., 2] = torch.tensor([[0], [1], [2]]) / sites
    before = model(past, ahead)
    model.site_first.data[1] += 1
    after = model(past, ahead)
    assert (after != before).flatten(1).any(1).tolist() == [False, True, False]
    torch.testing.assert_close(model(past[1:2], ahead[1:2]), after[1:2])


@pytest.mark.parametrize("network", [FFNNForecaster, LSTMForecaster, NARXForecaster])
def test_the_other_networks_see_every_column_but_the_sites_number(network):
    model = network(fl_energy.InputShape(2, 6, 4, 3, site_column=1, sites=3), activation="tanh")
    past, ahead = torch.rand(3, 2, 4, requires_grad=True), torch.rand(3, 6, 3, requires_grad=True)
    model(past, ahead).sum().backward()
    assert past.grad.flatten(0, 1).any(0).tolist() == [True, True, False, True]
    assert ahead.grad.flatten(0, 1).any(0).tolist() == [True, False, True]


def test_a_sites_part_is_not_watered_down_by_the_mean(farms, tmp_path, wiretap):
    run = morning_run(farms, tmp_path, methods=["leadwise:fedavg"], federation__rounds=1)
    task = FittedMethod.load(RunPaths(run.path), "leadwise:fedavg").task
    sent = [
        task.network.by_name(torch.tensor(reply.arrays["vector"])) for kind, _, reply, _ in wiretap if kind == "train"
    ]
    model = run.model("leadwise:fedavg")
    torch.testing.assert_close(model.second, sum(weights["second"] for weights in sent) / 3)
    for row, weights in enumerate(sent, 1):
        assert model.site_first[row].any() and torch.equal(model.site_first[row], weights["site_first"][row])


def test_the_leadwise_network_learns_the_power_curve(farms, tmp_path):
    run = morning_run(
        farms, tmp_path, methods=["leadwise:pooled"], training__epochs=25, models__leadwise={}, quantiles=99
    )
    scores = run.summary()["nquantile_loss"]
    assert scores["leadwise:pooled"] < 0.6 * scores["climatology"]
    assert list(run.predictions())[7:] == [f"q{level}" for level in PERCENTILES]


def test_its_memory_of_the_weather_is_the_fading_mean_of_pandas():
    shape = fl_energy.InputShape(2, 96, 2, 1, steps_a_day=48, key_weather=(0,), weather_width=1)
    past, ahead = torch.zeros(1, 2, 2), torch.rand(1, 96, 1)
    inputs = LeadwiseForecaster(shape, weather_memory=[8])._inputs(past, ahead)[0].numpy()
    expected = pd.Series(inputs[:, 0]).ewm(alpha=1 - np.exp(-0.5 / 8)).mean()
    np.testing.assert_allclose(inputs[:, 9], expected, atol=1e-5)


def test_only_public_columns_leave_a_site_and_equal_weather_leaves_once(tmp_path, wiretap):
    tables = farm_tables()
    tables["west"] = tables["west"][0], tables["east"][1]
    run = morning_run(write_farms(tmp_path / "data", tables), tmp_path / "run", features__public="v")
    assert run.stored.layout.public_sources == ["east", "north"]
    sent = {client: reply.arrays for kind, _, reply, client in wiretap if kind == "query.publish"}
    (values,) = [array for array in sent["north"].values() if array.dtype.kind == "f"]
    assert sent["west"] == {} and values[~np.isnan(values)].tolist() == tables["north"][1]["v"].tolist()


def test_what_is_not_known_ahead_or_lies_on_another_machine_cannot_be_made_public(farms, tmp_path):
    with pytest.raises(InputError, match="Only what is known ahead can be public"):
        morning_run(farms, tmp_path, features={"known_ahead": "u", "public": "v"})
    remote = Participant(ClientSettings("east", [], RunPaths(tmp_path), may_pool=False, remote=True))
    preparation = morning_experiment(farms, features__public="u").preparation()
    for action in ("query.offer", "query.publish"):
        with pytest.raises(InputError, match="lets no column leave it"):
            ACTIONS[action](remote, SiteRequest(preparation=preparation))


def test_a_datamodule_and_a_plot_follow_the_mornings(backtest):
    data = backtest.datamodule("east")
    origins = backtest.predictions("ensemble", "east")["origin"].unique()
    assert data.test_origins.tolist() == origins[origins > local("2023-04-01")].tolist()
    past, ahead, _ = next(iter(data.test_dataloader()))
    first = data.unscale(backtest.model("ffnn:pooled")(past, ahead))
    assert first.shape[1:] == (25, 10)
    assert np.isfinite(np.array(backtest.plot("east").data[0].y, float)).all()
