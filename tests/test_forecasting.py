import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from tests.fleet import SITES, edit_csv, quick_run

NOW = pd.Timestamp("2023-03-23 10:00")


def keep_recent(folder, hours):
    for file in folder.glob("site[0-9].csv"):
        edit_csv(file, lambda table: table[table["time"] <= NOW].tail(hours))


@pytest.mark.parametrize(
    "method", ["lstm:local", "lstm:pooled", "lstm:fedavg", "lstm:finetune", "clear-sky", "seasonal-naive"]
)
def test_fresh_readings_give_the_forecast_that_was_scored(full_run, own_fleet, method):
    keep_recent(own_fleet, 4 if method.startswith("lstm") else 30)
    fresh = fl_energy.forecast(full_run.path, own_fleet, method)
    scored = full_run.predictions(method)
    scored = scored[scored["origin"] == NOW.tz_localize("UTC")].drop(columns="actual").reset_index(drop=True)
    assert len(fresh) == 2 * len(SITES) and fresh["forecast"].max() > 0
    pd.testing.assert_frame_equal(fresh, scored.assign(status="ok"), atol=1e-5)


def test_the_default_method_is_the_best_on_validation(full_run, fleet):
    best = full_run.summary()["validation_nrmse"].idxmin()
    rows = fl_energy.forecast(full_run, fleet / "site1.csv")
    assert (set(rows["method"]), set(rows["site"])) == ({best}, {"birch"})


def test_too_few_readings(full_run, own_fleet):
    keep_recent(own_fleet, 3)
    with pytest.raises(InputError, match="lacks 1 of the 4 steps up to 2023-03-23 10:00"):
        fl_energy.forecast(full_run, own_fleet, "lstm:fedavg", strict=True)


def test_stale_weather_is_not_passed_over(full_run, own_fleet):
    keep_recent(own_fleet, 30)
    edit_csv(own_fleet / "weather" / "station.csv", lambda table: table.head(100))
    with pytest.raises(InputError, match=r"station.csv: 'cloud' has no value for 2023-03-23 07:00 to 2023-03-23 10:00"):
        fl_energy.forecast(full_run, own_fleet, "lstm:fedavg", strict=True)


@pytest.mark.parametrize("form", ["file", "frame", "folder"])
def test_given_weather_replaces_the_one_that_the_catalog_names_for_all(full_run, own_fleet, tmp_path, form):
    expected, station = fl_energy.forecast(full_run, own_fleet, "lstm:fedavg"), own_fleet / "weather" / "station.csv"
    fresh = tmp_path / "fresh" / "station.csv"
    fresh.parent.mkdir()
    fresh.write_bytes(station.read_bytes())
    edit_csv(station, lambda table: table.head(100))
    weather = {"file": fresh, "frame": pd.read_csv(fresh), "folder": fresh.parent}[form]
    pd.testing.assert_frame_equal(fl_energy.forecast(full_run, own_fleet, "lstm:fedavg", weather=weather), expected)


def test_another_step_an_unknown_site_and_an_unknown_method(full_run, own_fleet, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'lstm:fedavg'"):
        fl_energy.forecast(full_run, own_fleet, "lstm:fedavq")
    (tmp_path / "oak.csv").write_bytes((own_fleet / "site0.csv").read_bytes())
    with pytest.raises(InputError, match="the run has no site 'oak'"):
        fl_energy.forecast(full_run, tmp_path / "oak.csv")
    edit_csv(own_fleet / "site0.csv", lambda table: table[::2])
    with pytest.raises(InputError, match="a reading every 2 h, and the model was trained on one every 1 h"):
        fl_energy.forecast(full_run, own_fleet, "lstm:fedavg", strict=True)


def test_only_a_covariate_declared_known_ahead_is_read_past_the_origin(full_run, own_fleet, tmp_path):
    ahead = quick_run(own_fleet, tmp_path / "run", features__known_ahead=["cloud"])
    keep_recent(own_fleet, 4)
    before = [fl_energy.forecast(run, own_fleet, "lstm:fedavg")["forecast"] for run in (full_run, ahead)]
    edit_csv(
        own_fleet / "weather" / "station.csv", lambda table: table.assign(cloud=table["cloud"] + (table["time"] > NOW))
    )
    after = [fl_energy.forecast(run, own_fleet, "lstm:fedavg")["forecast"] for run in (full_run, ahead)]
    assert before[0].equals(after[0]) and not np.allclose(before[1], after[1])


def test_a_short_file_is_read_in_the_date_order_of_training(own_fleet, tmp_path):
    table = pd.read_csv(own_fleet / "site0.csv", parse_dates=["time"])
    table.to_csv(tmp_path / "meter.csv", index=False, date_format="%m/%d/%Y %H:%M")
    run = quick_run(tmp_path / "meter.csv", tmp_path / "run")
    table.head(8).to_csv(tmp_path / "today.csv", index=False, date_format="%m/%d/%Y %H:%M")
    assert fl_energy.forecast(run, tmp_path / "today.csv")["origin"][0] == pd.Timestamp("2023-03-05 07:00Z")
