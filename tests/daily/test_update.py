import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.config.registry import MODELS
from fl_energy.storage import Snapshot
from tests.day_ahead.farms import FARMS, farm_tables, local, morning_run, write_farms
from tests.fleet import SITES, assert_same_results, edit_csv, quick_run, statuses, write_fleet
from tests.plugins.samples import TCN

END = "2023-03-24"
METHODS = [
    *(f"ffnn:{scheme}" for scheme in ("local", "pooled", "fedavg", "finetune", "ditto")),
    *(f"lightgbm:{scheme}" for scheme in ("local", "pooled", "boosting")),
    "catboost:boosting",
    "ensemble",
]
SETTINGS = {"data__end": END, "split__by": "calendar", "quantiles": [0.1, 0.9], "federation__refit_rounds": 2}


def digest(folder):
    return {file: hashlib.sha256(file.read_bytes()).digest() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def newer(tmp_path_factory):
    """After the run's end, the plants make half as much again and peak two hours later."""
    folder = write_fleet(tmp_path_factory.mktemp("newer") / "data", days=50, names=(*SITES, "damson"))
    for file in folder.glob("site[0-9].csv"):
        edit_csv(
            file,
            lambda table: table.assign(
                power=table["power"].mask(table["time"] > "2023-03-25", 1.5 * table["power"].shift(2))
            ).head(24 * 50),
        )
    edit = pd.read_csv(folder / "sites.csv")
    edit.drop(columns=["latitude", "longitude"]).to_csv(folder / "all.txt", index=False)
    edit.drop(columns=["latitude", "longitude"]).head(3).to_csv(folder / "sites.csv", index=False)
    return folder


@pytest.fixture
def own(newer, tmp_path):
    return shutil.copytree(newer, tmp_path / "own")


@pytest.fixture(scope="module")
def old(newer, tmp_path_factory):
    return quick_run(newer, tmp_path_factory.mktemp("old"), methods=METHODS, **SETTINGS)


@pytest.fixture(scope="module")
def updated(old, newer, tmp_path_factory):
    before = digest(old.path)
    run = fl_energy.update(old, newer, out=tmp_path_factory.mktemp("updated"), quiet=True)
    assert digest(old.path) == before
    return run


@pytest.mark.by_hand
def test_every_scheme_learns_the_change_and_the_old_error_is_the_old_runs(old, updated, newer):
    assert list(updated.methods) == list(old.methods) and updated.best_method == old.best_method
    start = updated.record["sites"]["alder"]["periods"]["test"][0]
    since = (pd.Timestamp(start) - pd.Timedelta(hours=1)).isoformat()
    for label in METHODS:
        sites = pd.DataFrame(updated.methods[label]["update"]).T
        replayed = fl_energy.score(old, newer, label, since=since).by_site.query("method == @label")
        assert sites["old"].tolist() == pytest.approx(replayed["nrmse"].tolist(), rel=0.01)
        assert sites["new"].mean() == pytest.approx(updated.summary().loc[label, "nrmse"])
        assert sites["new"].mean() < sites["old"].mean()
    assert "Old and new" in (updated.path / "report.html").read_text()


def test_forecasts_are_those_of_its_test_and_then_of_a_model_that_has_learnt_it(updated, newer):
    origin, label = pd.Timestamp("2023-04-22 10:00Z"), "lightgbm:boosting"
    tested = updated.predictions(label).query("origin == @origin").drop(columns="actual").reset_index(drop=True)
    pd.testing.assert_frame_equal(fl_energy.forecast(updated, newer, label, now=origin).drop(columns="status"), tested)
    folders = sorted(updated.path.glob("models/lightgbm-boosting-*/**/alder-*"), key=lambda file: len(file.parts))
    last, *earlier = (len(Snapshot.load(file).groups["weights"]) for file in folders)
    assert len(earlier) == 2 and last > max(earlier)
    assert set(fl_energy.forecast(updated, newer, label)["status"]) == {"ok"}


def test_the_newest_days_do_not_reach_the_model_that_is_tested_on_them(old, own, updated, tmp_path):
    edit_csv(
        own / "site1.csv",
        lambda table: table.assign(power=table["power"].mask(table["time"] > "2023-04-23", table["power"] / 2)),
    )
    other = fl_energy.update(old, own, "ffnn:finetune", out=tmp_path / "run", quiet=True)
    assert [label for label, entry in other.methods.items() if entry["scheme"]] == ["ffnn:finetune"]
    pd.testing.assert_frame_equal(*(run.predictions("ffnn:finetune", "alder") for run in (other, updated)))
    assert not np.allclose(*(run.model("ffnn:finetune", "birch").state_dict().popitem()[1] for run in (other, updated)))


def test_the_old_model_stays_where_it_is_better(old, newer, tmp_path):
    ruinous = {"federation.refit_rate_factor": 12, "data.end": "2023-03-24"}
    run = fl_energy.update(old, newer, "ffnn:fedavg", ruinous, out=tmp_path / "run", quiet=True)
    assert all(site["kept_old"] and site["old"] < site["new"] for site in run.methods["ffnn:fedavg"]["update"].values())
    forecasts = (fl_energy.forecast(one, newer, "ffnn:fedavg", now="2023-04-01 10:00") for one in (run, old))
    pd.testing.assert_frame_equal(*(table.drop(columns="status") for table in forecasts))


@pytest.mark.by_hand
def test_sites_come_rest_return_and_go(old, own, newer, tmp_path):
    shutil.copy(own / "all.txt", own / "sites.csv")
    (own / "site0.csv").unlink()
    edit_csv(own / "site1.csv", lambda table: table.head(24 * 30))
    first = fl_energy.update(old, own, None, {"data.end": "2023-04-14"}, out=tmp_path / "first", quiet=True)
    assert list(first.record["sites"]) == ["cedar", "damson"]
    assert sum("keeps its old models" in warning for warning in first.stored.warnings) == 2
    assert first.methods["ffnn:local"]["update"]["damson"]["old"] is None
    for file in ("site0.csv", "site1.csv"):
        shutil.copy(newer / file, own)
    for label in ("ffnn:fedavg", "ffnn:ditto", "ensemble"):
        forecasts = (fl_energy.forecast(run, own / "site0.csv", label, now="2023-04-10 10:00") for run in (first, old))
        pd.testing.assert_frame_equal(*forecasts)
    second = fl_energy.update(first, own, None, {"data.exclude": "birch"}, out=tmp_path / "second", quiet=True)
    shutil.rmtree(first.path)
    assert statuses(fl_energy.forecast(second, own)) == dict.fromkeys(["alder", "cedar", "damson"], "ok")
    assert second.stored.schedule.update.number == 2


def test_budgets_add_up_and_no_loss_leaves(newer, tmp_path, wiretap, capsys):
    private = {"privacy__epsilon": 4, "methods": ["ffnn:finetune"], "federation__rounds": 3}
    run = quick_run(newer, tmp_path / "run", **SETTINGS | private)
    run = fl_energy.update(run, newer, None, {"data.end": "2023-04-10"}, out=tmp_path / "first", quiet=True)
    assert (
        main(
            [
                "update",
                str(run.path),
                "--data",
                str(newer),
                "--set",
                "privacy.epsilon=1",
                "--out",
                str(tmp_path / "second"),
            ]
        )
        == 0
    )
    entry = fl_energy.open_run(tmp_path / "second").methods["ffnn:finetune"]
    assert (entry["epsilon"], entry["delta"]) == pytest.approx((9, 3e-5), rel=0.01)
    for text in (capsys.readouterr().out, (tmp_path / "second" / "report.html").read_text()):
        assert "budgets add up, and 8 of it" in " ".join(text.split())
    assert "evaluate" not in {message_type for message_type, *_ in wiretap}


def test_an_interrupted_update_resumes_to_the_same_numbers(old, newer, tmp_path, monkeypatch):
    whole, save = fl_energy.update(old, newer, "lightgbm:boosting", out=tmp_path / "whole", quiet=True), Snapshot.save

    def interrupt(snapshot, path):
        if path.name == "server.safetensors" and path.parent.name != "fit-0":
            raise KeyboardInterrupt
        save(snapshot, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Snapshot, "save", interrupt)
        fl_energy.update(old, newer, "lightgbm:boosting", out=tmp_path / "run", quiet=True)
    with pytest.raises(InputError, match="is unfinished"):
        fl_energy.update(tmp_path / "run", newer)
    resumed = fl_energy.resume(tmp_path / "run", quiet=True)
    assert_same_results(resumed, whole)
    pd.testing.assert_frame_equal(*(fl_energy.forecast(run, newer, "lightgbm:boosting") for run in (resumed, whole)))


@pytest.mark.slow
@pytest.mark.by_hand
def test_ray_gives_the_same_update(old, newer, updated, tmp_path):
    run = fl_energy.update(old, newer, "ffnn:finetune", {"runtime": "ray"}, out=tmp_path / "run", quiet=True)
    pd.testing.assert_frame_equal(*(one.predictions("ffnn:finetune") for one in (run, updated)), atol=1e-4)


def test_resuming_a_finished_run_with_newer_readings_points_to_update(fleet, own_fleet, full_run, capsys):
    assert main(["run", "--resume", str(full_run.path), "--data", str(own_fleet)]) == 0
    with (own_fleet / "site0.csv").open("a") as file:
        file.write("2023-03-25 00:00:00,0\n")
    assert main(["run", "--resume", str(full_run.path), "--data", str(own_fleet)]) == 2
    assert f"fl-energy update {full_run.path} --data {own_fleet}" in capsys.readouterr().err


def test_what_cannot_be_updated_is_refused_and_leaves_nothing(old, updated, newer, tmp_path):
    clustered = {"method": "ffnn:fedavg", "clustering": {"by": "updates", "warm_up": 1}}
    mixed = quick_run(newer, tmp_path / "mixed", methods=[clustered, "lightgbm:local"], **SETTINGS)
    for run, method, overrides, cause in (
        (updated, None, {}, "Give newer ones"),
        (old, None, {"window": 3}, "window is fixed"),
        (old, None, {"privacy.epsilon": 3}, "was not private"),
        (old, "persistence", {}, "no trained method"),
        (old, None, {"data.exclude": "oak"}, "no site 'oak'"),
        (mixed, "ffnn:fedavg", {}, "clusters would be drawn anew.*'lightgbm:local'"),
    ):
        with pytest.raises(InputError, match=cause):
            fl_energy.update(run, newer, method, overrides, out=tmp_path / "run")
        assert not (tmp_path / "run").exists()
    with pytest.raises(InputError, match="is an update"):
        updated.datamodule("alder")


def test_a_newcomer_joins_an_update_and_is_updated_from_frames(updated, newer, tmp_path):
    readings = pd.read_csv(newer / "site3.csv").merge(pd.read_csv(newer / "weather" / "station.csv"))
    joined = fl_energy.join(updated, readings.head(24 * 30), "ffnn:finetune", {"out": tmp_path / "joined"}, quiet=True)
    again = fl_energy.update(joined, readings, out=tmp_path / "again", quiet=True)
    assert statuses(fl_energy.forecast(again, readings)) == {"site": "ok"} and again.best_method == "ffnn:join"


def test_a_morning_model_with_refits_and_public_columns_goes_on_from_the_new_days_alone(tmp_path):
    tables, methods = farm_tables(), ["leadwise:finetune", "lightgbm:local", "ensemble"]
    settings = {"data__end": "2023-03-10", "split__refit": "monthly", "features__public": ["u", "v"], "quantiles": 9}
    run = morning_run(write_farms(tmp_path / "all", tables), tmp_path / "run", methods=methods, **settings)
    origin = local("2023-04-02 10:00")
    since = {
        name: (readings[readings["time"].between("2023-03-11", origin)], weather)
        for name, (readings, weather) in tables.items()
    }
    data = write_farms(tmp_path / "since", since)
    new = fl_energy.update(run, data, out=tmp_path / "new", quiet=True)
    assert new.predictions()["origin"].max() == origin - pd.Timedelta(days=1)
    assert statuses(fl_energy.forecast(new, data, "ensemble")) == dict.fromkeys(FARMS, "ok")
    (data / "west.csv").unlink()
    with pytest.raises(InputError, match="public columns of 'west'"):
        fl_energy.update(run, data, out=tmp_path / "without")


@pytest.mark.by_hand
def test_a_plug_in_is_updated_only_where_it_is_given(newer, tmp_path, capsys):
    run = quick_run(newer, tmp_path / "run", methods=["tcn:finetune", "ffnn:local"], plugins=TCN, **SETTINGS)
    MODELS.entries.pop("tcn")
    command = ["update", str(run.path), "--data", str(newer), "--out"]
    assert main([*command, str(tmp_path / "none")]) == 2 and "plug-in tcn.py" in capsys.readouterr().err
    assert main([*command, str(tmp_path / "other"), "--method", "ffnn:local"]) == 0
    assert main([*command, str(tmp_path / "own"), "--plugin", str(TCN)]) == 0
    assert len(fl_energy.forecast(tmp_path / "own", newer, "tcn:finetune", plugins=[TCN])) == 6


def test_new_days_without_weather_are_refused_and_a_few_are_told(old, own, tmp_path):
    station = own / "weather" / "station.csv"
    weather = pd.read_csv(station)
    for end, days in (("2023-03-27", "new"), ("2023-04-16", "newest")):
        weather[weather["time"] < end].to_csv(station, index=False)
        with pytest.raises(InputError, match=rf"station\.csv lacks 'cloud' for \d+% of the {days} days"):
            fl_energy.update(old, own, "ffnn:fedavg", out=tmp_path / "run")
    weather[~weather["time"].between("2023-04-01", "2023-04-05")].to_csv(station, index=False)
    run = fl_energy.update(old, own, "ffnn:fedavg", out=tmp_path / "run", quiet=True)
    assert sum("of the new days" in warning for warning in run.stored.warnings) == len(SITES)


def test_a_site_whose_weather_forecasts_have_stopped_sits_out(tmp_path):
    tables = farm_tables()
    run = morning_run(write_farms(tmp_path / "all", tables), tmp_path / "run", data__end="2023-03-10")
    readings, weather = tables["west"]
    tables["west"] = readings, weather[weather["issued"] < "2023-03-03"]
    new = fl_energy.update(run, write_farms(tmp_path / "since", tables), out=tmp_path / "new", quiet=True)
    assert list(new.stored.updated.resting) == ["west"] and "lacks 'u', 'v'" in new.stored.warnings[0]
