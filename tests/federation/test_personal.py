"""Ditto, newcomers, and what the report says about each site."""

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights
from tests.fleet import SITES, flat, methods, quick_run, write_fleet


def ditto(strengths, **more):
    return {"method": "lstm:ditto", "label": f"ditto {strengths}", "federation": {"ditto_lambda": strengths} | more}


@pytest.fixture(scope="module")
def run(fleet, tmp_path_factory):
    chosen = [*methods("local", "fedavg"), ditto(0), ditto(100), ditto([0, 100])]
    return quick_run(
        fleet,
        tmp_path_factory.mktemp("ditto"),
        methods=chosen,
        federation__rounds=12,
        training__rate_decay=0.8,
        training__batch_size=16,
        model="ffnn",
    )


def forecasts(run, label):
    return run.predictions(label)["forecast"].to_numpy()


def test_lambda_0_is_local_training_and_the_global_model_is_fedavgs(run):
    np.testing.assert_array_equal(forecasts(run, "ditto 0"), forecasts(run, "ffnn:local"))
    np.testing.assert_array_equal(forecasts(run, "ditto 0 (global)"), forecasts(run, "ffnn:fedavg"))


def test_a_large_lambda_stays_close_to_the_global_model(run):
    paths = RunPaths(run.path)
    shared = flat(load_weights(paths.shared_model("ffnn:fedavg")))
    for site in SITES:
        near, free = (
            np.linalg.norm(flat(load_weights(paths.personal_model(label, site))) - shared)
            for label in ("ditto 100", "ditto 0")
        )
        assert near < free / 3
    assert run.summary().loc["ditto 100", "nrmse"] == pytest.approx(run.summary().loc["ffnn:fedavg", "nrmse"], rel=0.05)


def test_each_site_keeps_the_lambda_that_it_names(run):
    for site, strength in run.methods["ditto [0, 100]"]["lambdas"].items():
        chosen, alone = (
            run.predictions(label, site)["forecast"] for label in ("ditto [0, 100]", f"ditto {strength:g}")
        )
        assert chosen.equals(alone)
    errors = run.summary()["validation_nrmse"]
    assert errors["ditto [0, 100]"] < max(errors["ditto 0"], errors["ditto 100"])


def test_a_personal_model_lasts_through_rounds_in_which_its_site_is_not_drawn(fleet, tmp_path, wiretap):
    run = quick_run(fleet, tmp_path / "ditto", methods=[ditto(0, fraction=0.3, rounds=7)])
    drawn = [client for kind, _, _, client in wiretap if kind == "train.ditto"]
    site = max(SITES, key=drawn.count)
    assert 1 < drawn.count(site) < 7
    alone = quick_run(fleet, tmp_path / "alone", methods=methods("local"), training__epochs=drawn.count(site))
    assert run.predictions("ditto 0", site)["forecast"].equals(alone.predictions("lstm:local", site)["forecast"])


def test_the_report_gives_each_sites_gain_and_the_worst(run):
    errors = run.metrics.pivot_table("nrmse", "site", "method")
    gains, page = 1 - errors["ffnn:fedavg"] / errors["ffnn:local"], (run.path / "report.html").read_text()
    assert all(f">{gain:+.1%}</td>" in page for gain in gains)
    assert f"{(gains > 0).sum()} of 3</td>\n    <td>{gains.min():+.1%}</td>" in page


def test_the_summed_forecast_is_the_sum_where_all_sites_have_one(run):
    rows = (
        run.predictions("ditto 0 (global)").groupby(["time", "lead"])[["actual", "forecast"]].sum(min_count=3).dropna()
    )
    stored = pd.read_parquet(run.path / "summed.parquet").query("method == 'ditto 0 (global)'")
    assert len(rows) > 20
    np.testing.assert_allclose(stored[["actual", "forecast"]], rows)
    error = np.sqrt(np.mean((rows["forecast"] - rows["actual"]) ** 2)) / rows["actual"].max()
    assert f"<td>ditto 0 (global)</td><td>{error:.4f}</td>" in (run.path / "report.html").read_text()


@pytest.mark.parametrize(
    "method",
    [
        "ffnn:finetune",
        "lightgbm:pooled",
        {"method": "lightgbm:boosting", "clustering": {"by": "updates", "min_size": 1}},
    ],
)
@pytest.mark.by_hand
def test_a_newcomer_with_four_days_beats_what_it_could_train_alone(tmp_path, method):
    data = write_fleet(tmp_path / "data", names=[*SITES, "new"])
    run = quick_run(data, tmp_path / "run", methods=[method], data__exclude="new", federation__rounds=8)
    flags = ["--data", data / "site3.csv", "--train", "3d", "--set", "split.validation=1d", "--out", tmp_path / "new"]
    assert main(list(map(str, ["join", run.path, *flags]))) == 0
    joined, model = fl_energy.open_run(tmp_path / "new"), run.config.trained_methods()[0].model
    errors = joined.summary()["nrmse"]
    assert errors[f"{model}:join"] < errors[f"{model}:local"]
    joined.stored.methods["persistence"] = joined.stored.methods["persistence"].but(validation_nrmse=0)
    assert list(fl_energy.forecast(joined, data / "site3.csv")["method"]) == [f"{model}:join"] * 2


def test_what_a_newcomer_is_refused(run, fleet, tmp_path):
    table = pd.read_csv(fleet / "site0.csv").assign(cloud=np.linspace(0, 1, 480))
    for data, method, overrides, expected in [
        (fleet, "ffnn:local", {}, "no shared model under 'ffnn:local'"),
        (fleet, None, {"window": 8}, "window is fixed by the model"),
        (table, None, {}, "needs the sun's position"),
        (table[::2], None, {}, "needs a reading every"),
        (table.drop(columns="cloud"), None, {}, "cloud"),
    ]:
        with pytest.raises(InputError, match=expected):
            fl_energy.join(run, data, method, overrides | {"out": tmp_path / "new"}, quiet=True)
    assert not (tmp_path / "new").exists()
