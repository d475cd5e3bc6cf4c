"""What a whole run promises."""

import json
import random

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_absolute_error, r2_score, root_mean_squared_error

import fl_energy
from fl_energy import InputError
from tests.fleet import (
    ALL_SCHEMES,
    OTHER_MODELS,
    SITES,
    assert_same_results,
    edit_csv,
    methods,
    quick_experiment,
    quick_run,
    write_fleet,
    write_planted_fleet,
)

LABELS = ["persistence", "seasonal-naive", "clear-sky", *methods(*ALL_SCHEMES)]


def test_the_run_folder_keeps_its_contract(full_run):
    names = {path.name for path in full_run.path.iterdir()}
    assert names >= {"run.json", "metrics.csv", "predictions.parquet", "history.csv", "report.html", "models"}
    record = json.loads((full_run.path / "run.json").read_text())
    assert (record["format_version"], record["status"], list(record["methods"])) == (1, "complete", LABELS)
    assert len({site["fingerprint"] for site in record["sites"].values()}) == len(SITES)
    fedavg = record["methods"]["lstm:fedavg"]
    assert (fedavg["rounds"], fedavg["epsilon"], fedavg["delta"]) == (3, None, None)
    assert min(fedavg[key] for key in ("seconds", "bytes_up", "bytes_down", "seconds_per_prediction")) > 0
    assert list(full_run.predictions()) == ["method", "site", "origin", "time", "lead", "actual", "forecast"]
    assert len(full_run.metrics) == len(LABELS) * len(SITES) * 2
    assert full_run.history.groupby("method")["round"].apply(list)["lstm:finetune"] == [1, 2, 3, 4, 5]


def test_predictions_hold_the_readings_and_metrics_match_scikit_learn(full_run, fleet):
    readings = pd.read_csv(fleet / "site1.csv", index_col="time", parse_dates=True)["power"].tz_localize("UTC")
    rows = full_run.predictions("lstm:fedavg", "birch").query("lead == 2")
    assert (rows["time"] - rows["origin"] == pd.Timedelta(hours=2)).all()
    np.testing.assert_array_equal(rows["actual"], readings[rows["time"]])
    scores = full_run.metrics.set_index(["method", "site", "lead"]).loc["lstm:fedavg", "birch", 2]
    rmse = root_mean_squared_error(rows["actual"], rows["forecast"])
    assert scores["n"] == len(rows)
    assert scores["nrmse"] == pytest.approx(rmse / 17)
    assert scores["mae"] == pytest.approx(mean_absolute_error(rows["actual"], rows["forecast"]))
    assert scores["r2"] == pytest.approx(r2_score(rows["actual"], rows["forecast"]))
    assert scores["skill"] == pytest.approx(
        1 - rmse / root_mean_squared_error(rows["actual"], readings[rows["origin"]])
    )


def test_all_methods_are_scored_on_the_same_measured_rows(own_fleet, tmp_path):
    gap = [400, 420, 421, 422, 423, 424, 425]
    missing = pd.read_csv(own_fleet / "site0.csv", parse_dates=["time"])["time"][gap].dt.tz_localize("UTC")
    edit_csv(own_fleet / "site0.csv", lambda table: table.drop(index=gap))
    rows = quick_run(own_fleet, tmp_path / "run").predictions(site="alder")
    keys = [part[["origin", "time"]].to_numpy().tolist() for _, part in rows.groupby("method")]
    assert len(keys) == 4 and all(key == keys[0] for key in keys)
    assert rows["time"].min() < missing.min() and not rows["time"].isin(missing).any()
    assert rows["forecast"].notna().all()


def test_pv_forecasts_are_never_negative_and_zero_at_night(full_run):
    rows = full_run.predictions()
    assert rows["forecast"].min() == 0
    at_night = rows[rows["method"].str.startswith("lstm") & (rows["time"].dt.hour < 4)]
    assert len(at_night) and (at_night["forecast"] == 0).all()


@pytest.mark.parametrize(
    "settings", [{"methods": methods(*ALL_SCHEMES)}, {"methods": OTHER_MODELS, "quantiles": [0.9], "horizon": 5}]
)
@pytest.mark.by_hand
def test_changing_later_readings_changes_no_earlier_forecast(own_fleet, tmp_path, settings):
    original = quick_run(own_fleet, tmp_path / "original", **settings)
    instant = pd.Timestamp("2023-03-23 11:00")

    def distort(table):
        later, column = table["time"] > instant, table.columns[1]
        table.loc[later, column] = table.loc[later, column] * 5 - 3
        return table.drop(index=table.index[later][1:3])

    for file in [*own_fleet.glob("site[0-9].csv"), own_fleet / "weather" / "station.csv"]:
        edit_csv(file, distort)
    changed = quick_run(own_fleet, tmp_path / "run", **settings)
    both = original.predictions().merge(changed.predictions(), on=["method", "site", "origin", "lead"])
    earlier = both[both["origin"] <= instant.tz_localize("UTC")]
    at_the_instant = earlier[earlier["origin"] == instant.tz_localize("UTC")]
    assert at_the_instant.groupby(["method", "site"]).ngroups == len(original.methods) * len(SITES)
    # Batches of another size may round differently in float32.
    np.testing.assert_allclose(*(earlier.filter(regex=f"^(forecast|q).*_{side}") for side in "xy"), atol=1e-5)
    # Climatology knows the training period alone.
    later = both.drop(index=earlier.index).query("method != 'climatology'")
    assert ((later["forecast_x"] - later["forecast_y"]).abs().groupby(later["method"]).max() > 0.1).all()


def test_a_seed_gives_the_same_numbers_twice_and_another_seed_others(full_run, fleet, tmp_path):
    assert_same_results(full_run, quick_run(fleet, tmp_path / "again", methods=methods(*ALL_SCHEMES)))
    forecasts = full_run.predictions("lstm:fedavg")["forecast"]
    assert quick_run(fleet, tmp_path / "alone").predictions("lstm:fedavg")["forecast"].equals(forecasts)
    assert not quick_run(fleet, tmp_path / "other", seed=1).predictions("lstm:fedavg")["forecast"].equals(forecasts)


@pytest.mark.parametrize("model", ["lstm", "ffnn"])
def test_sites_of_one_length_repeat_exactly_in_whatever_order_flower_draws_them(model, tmp_path):
    """They train as a stack, where a site's place changes its rounding at some batch sizes."""
    data, runs = write_planted_fleet(tmp_path / "data", rows=400), []
    settings = {"models": {}, "data__kind": None, "horizon": 1, "training__batch_size": 30}
    for number in range(2):
        random.seed(number)
        runs.append(quick_run(data, tmp_path / str(number), model=model, **settings))
    assert_same_results(*runs)


def test_training_beats_persistence(fleet, tmp_path):
    run = quick_run(fleet, tmp_path / "run", methods=methods("local", "pooled", "fedavg"), federation__rounds=25)
    assert (run.summary().filter(like="lstm", axis=0)["skill"] > 0.3).all()


def test_a_bare_file_runs_without_zone_kind_or_covariates(fleet, tmp_path):
    (tmp_path / "meter.csv").write_bytes((fleet / "site0.csv").read_bytes())
    run = quick_run(
        tmp_path / "meter.csv", tmp_path / "run", data__kind=None, data__timezone=None, features__calendar=[]
    )
    assert list(run.methods) == ["persistence", "seasonal-naive", "lstm:fedavg"]
    assert run.predictions()["time"].dt.tz is None
    first = run.metrics.iloc[0]
    assert first["rmse"] / first["nrmse"] == pytest.approx(pd.read_csv(tmp_path / "meter.csv")["power"][:336].max())


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"data__target": "energy"}, r"site0.csv has no column 'energy'. Set data.target to one of 'power'"),
        ({"features__covariates": ["rain"]}, r"no column 'rain'. Set features.covariates to one of 'cloud'"),
        ({"window": 400}, r"site0.csv: site 'alder' is too short for a window of 400"),
        ({"split__train": "365d"}, r"site 'alder' is too short: it has 480 steps of 1 h"),
        ({"data__timezone": None}, r"coordinates but their stamps have no time zone"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_folder(fleet, tmp_path, overrides, expected):
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path / "run", **overrides)
    assert not (tmp_path / "run").exists()


def test_a_constant_series_is_named(own_fleet, tmp_path):
    edit_csv(own_fleet / "site1.csv", lambda table: table.assign(power=3.0))
    with pytest.raises(InputError, match="'power' of site 'birch' is constant"):
        quick_run(own_fleet, tmp_path / "run")


@pytest.mark.parametrize(
    "wild",
    [
        {"method": "lstm:local", "training": {"optimizer": "sgd", "learning_rate": 1e6}},
        {"method": "lstm:pooled", "training": {"learning_rate": 1e3}},
        {"method": "lstm:fault-tolerant", "training": {"optimizer": "sgd", "learning_rate": 1e6}},
        {"method": "lstm:fedadam", "federation": {"server_rate": 1e4}},
    ],
    ids=lambda entry: entry["method"],
)
def test_a_diverging_loss_is_explained_and_costs_no_other_method(fleet, tmp_path, wild):
    with pytest.raises(InputError, match=f"{wild['method']}: the loss diverged .* Lower training.learning_rate"):
        quick_run(fleet, tmp_path / "run", methods=[wild, "lstm:fedavg"])
    run = fl_energy.open_run(tmp_path / "run")
    assert run.status == "failed"
    assert set(run.predictions()["method"]) == set(run.methods) == {*LABELS[:3], "lstm:fedavg"}
    assert "the loss diverged" in (run.path / "report.html").read_text()


def test_an_existing_folder_is_never_touched(fleet, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for taken in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(InputError, match="already exists"):
            quick_run(fleet, taken)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.txt", "mine")]


def test_names_stay_text_in_paths_csv_and_html(tmp_path):
    names = ["../../escape", "=1+1", "</script><img src=x>", "NA", "007", "'quoted"]
    data = write_fleet(tmp_path / "data", names=names)
    run = quick_run(data, tmp_path / "out" / "run", methods=[{"method": "lstm:local", "label": "@/../[b]x"}])
    assert set(run.metrics["site"]) == set(run.predictions()["site"]) == set(names)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["run"]
    assert "\n'@/../[b]x,'=1+1," in (run.path / "metrics.csv").read_text()
    assert "<img src=x>" not in (run.path / "report.html").read_text()
    assert set(fl_energy.forecast(run, data, "@/../[b]x")["site"]) == set(names)


def test_real_plants_line_up_with_their_weather_and_the_published_persistence(real_data, tmp_path):
    data = {"target": "Produced Energy", "kind": "pv", "timezone": "Europe/Lisbon", "weather_timezone": "UTC"}
    settings = {"data": data, "split": {"train": "365d"}, "methods": "lstm:fedavg", "window": 5, "runtime": "inline"}
    overrides = {"data.path": real_data / "pv-portugal", "federation.rounds": 4, "tracking.mode": "disabled"}
    r2 = fl_energy.run(settings, overrides | {"out": tmp_path}, quiet=True).summary()["r2"]
    assert r2["persistence"] == pytest.approx(0.85, abs=0.005)
    assert r2["lstm:fedavg"] > r2["clear-sky"] > r2["persistence"]


def test_unusable_sites_are_all_named_and_go_only_when_told(own_fleet, tmp_path):
    for file in ("site0.csv", "site2.csv"):
        edit_csv(own_fleet / file, lambda table: table.rename(columns={"power": "other"}))
    expected = r"'alder' cannot be used: .* no column 'power'.* 'cedar' .* give data.exclude=alder data.exclude=cedar$"
    with pytest.raises(InputError, match=expected):
        quick_run(own_fleet, tmp_path / "run")
    run = quick_run(own_fleet, tmp_path / "run", data__exclude=["alder", "cedar"])
    assert set(run.metrics["site"]) == set(fl_energy.forecast(run, own_fleet)["site"]) == {"birch"}
    assert "Left out: alder, cedar" in (run.path / "report.html").read_text()


def test_a_folder_a_site_column_a_column_per_site_and_frames_give_one_result(fleet, tmp_path):
    frames = {f"kW {n}": pd.read_csv(fleet / f"site{n}.csv", parse_dates=["time"]).set_index("time") for n in range(3)}
    (tmp_path / "folder").mkdir()
    for name, frame in frames.items():
        frame.to_csv(tmp_path / "folder" / f"{name}.csv")
    pd.concat(frames, names=["site"]).to_csv(tmp_path / "long.csv")
    pd.DataFrame({name: frame["power"] for name, frame in frames.items()}).to_csv(tmp_path / "wide.csv")
    expected = quick_run(tmp_path / "folder", tmp_path / "run")
    for number, (data, target) in enumerate(
        [(tmp_path / "long.csv", "power"), (tmp_path / "wide.csv", "kW*"), (frames, "power")]
    ):
        run = fl_energy.run(
            quick_experiment(None, out=tmp_path / str(number), data__target=target), data=data, quiet=True
        )
        assert run.predictions().equals(expected.predictions())
        assert fl_energy.forecast(run, data).equals(fl_energy.forecast(expected, tmp_path / "folder"))


def test_every_model_forecasts_a_day_ahead(fleet, tmp_path):
    chosen = ["lstm:fedavg", "ffnn:fedavg", "narx:fedavg", "lightgbm:boosting", "catboost:boosting"]
    run = quick_run(fleet, tmp_path, methods=chosen, horizon=24, window=24, federation__rounds=6)
    assert set(run.metrics["lead"]) == set(range(1, 25)) and (run.summary().loc[chosen, "skill"] > 0.2).all()
