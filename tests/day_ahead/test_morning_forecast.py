import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.runs.paths import RunPaths
from fl_energy.workflows import execution
from tests.day_ahead.conftest import EVERYTHING
from tests.day_ahead.farms import FARMS, farm_tables, local, morning_run, write_farms
from tests.fleet import assert_same_scores, statuses

HOUR = pd.Timedelta(hours=1)


def of_the_morning(folder, origin, sites=FARMS):
    """The last few readings, and only the one issue of the weather."""
    tables = {}
    for name, (readings, weather) in farm_tables().items():
        issue = weather.loc[weather["issued"] + 5 * HOUR <= origin, "issued"].max()
        tables[name] = readings[readings["time"] + 2 * HOUR <= origin].tail(5), weather[weather["issued"] == issue]
    return write_farms(folder, {name: tables[name] for name in sites})


def assert_as_in_the_backtest(forecast, run, origins, site=None):
    rows = run.predictions(forecast["method"][0], site)
    expected = rows[rows["origin"].isin(origins)].drop(columns="actual").reset_index(drop=True)
    assert len(expected)
    pd.testing.assert_frame_equal(forecast, expected.assign(status="ok"), atol=1e-6, check_dtype=False)


@pytest.mark.parametrize(("day", "hours"), [("2023-02-28", 24), ("2023-03-25", 23), ("2023-04-02", 24)])
def test_this_mornings_files_give_the_backtests_numbers(backtest, tmp_path, day, hours):
    origin = local(f"{day} 10:00")
    data = of_the_morning(tmp_path, origin)
    for method in set(backtest.methods) - {"seasonal-naive"}:
        forecast = fl_energy.forecast(backtest, data, method)
        assert len(forecast) == len(FARMS) * hours
        assert_as_in_the_backtest(forecast, backtest, [origin])


@pytest.mark.parametrize("form", ["folder", "frames"])
def test_each_sites_fresh_weather_replaces_the_file_in_the_catalog(backtest, tmp_path, form):
    origin = local("2023-03-10 10:00")
    data, old = of_the_morning(tmp_path / "data", origin), of_the_morning(tmp_path / "old", origin - 24 * HOUR)
    fresh = (data / "weather").replace(tmp_path / "fresh")
    (old / "weather").replace(data / "weather")
    weather = fresh if form == "folder" else {name: pd.read_csv(fresh / f"{name}.csv") for name in FARMS}
    assert_as_in_the_backtest(fl_energy.forecast(backtest, data, "ensemble", weather=weather), backtest, [origin])
    with pytest.raises(InputError, match="cannot stand for all"):
        fl_energy.forecast(backtest, data, weather=fresh / "east.csv")
    (fresh / "west.csv").unlink()
    assert statuses(fl_energy.forecast(backtest, data, "ensemble", weather=fresh))["west"] == "no-weather-usual-day"


def test_now_picks_the_origin_from_files_that_go_on(backtest, farms, tmp_path):
    flags = ["--data", str(farms), "--now", "2023-03-10 11:30", "--out", str(tmp_path / "f.parquet")]
    assert main(["forecast", str(backtest.path), *flags]) == 0
    assert_as_in_the_backtest(pd.read_parquet(tmp_path / "f.parquet"), backtest, [local("2023-03-10 10:00")])
    for now, cause in (
        ("2020-01-01", "after the origin"),
        ("soon", "expected a time"),
    ):
        with pytest.raises(InputError, match=cause):
            fl_energy.forecast(backtest, farms, now=now)


def test_stale_weather_and_absent_public_sites_are_named(backtest, tmp_path):
    origin = local("2023-03-10 10:00")
    with pytest.raises(InputError, match="public columns of 'west'"):
        fl_energy.forecast(backtest, of_the_morning(tmp_path / "two", origin, FARMS[:2]), "ensemble", strict=True)
    data, old = of_the_morning(tmp_path / "all", origin), of_the_morning(tmp_path / "old", origin - 24 * HOUR)
    (old / "weather" / "east.csv").replace(data / "weather" / "east.csv")
    with pytest.raises(InputError, match=r"east.csv: 'u', 'v' have no value for 2023-03-11 14:00"):
        fl_energy.forecast(backtest, data, "ensemble", strict=True)
    assert statuses(fl_energy.forecast(backtest, data, "ensemble")) == dict.fromkeys(FARMS, "no-weather-repaired")


def test_with_a_window_of_0_the_weather_alone_says_which_morning_it_is(farms, tmp_path):
    run, origin = morning_run(farms, tmp_path / "run", window=0), local("2023-03-20 10:00")
    data = of_the_morning(tmp_path / "data", origin)
    for name, (readings, _) in farm_tables().items():
        readings.head(3).to_csv(data / f"{name}.csv", index=False)
    assert_as_in_the_backtest(fl_energy.forecast(run, data, "leadwise:finetune"), run, [origin])


def test_weather_without_versions_warns_and_forecasts_every_day_that_it_covers(tmp_path):
    readings, weather = farm_tables()["east"]
    day = weather[(weather["issued"].dt.hour == 0) & (weather["lead"] <= 24)]
    table = readings.merge(day.assign(time=day["issued"] + day["lead"] * HOUR)[["time", "u", "v"]])
    table.to_csv(tmp_path / "east.csv", index=False)
    options = {
        "issue": "00:00",
        "deliver": None,
        "horizon": 24,
        "window": 0,
        "delay": None,
        "features__known_ahead": ["u", "v"],
    }
    run = morning_run(
        tmp_path / "east.csv", tmp_path / "run", data__timezone="UTC", data__weather_delay=None, **options
    )
    assert "flatters the result" in " ".join(run.stored.warnings)
    origins = pd.date_range("2023-03-20", periods=3, tz="UTC")

    ahead = table[table["time"] <= origins[2]]
    blanked = ahead.assign(power=ahead["power"].where(ahead["time"] <= origins[0]))
    assert_as_in_the_backtest(fl_energy.forecast(run, blanked, "leadwise:finetune"), run, origins[:2])
    assert_as_in_the_backtest(
        fl_energy.forecast(run, ahead.tail(24).drop(columns="power"), "leadwise:finetune"), run, origins[1:2]
    )
    with pytest.raises(InputError, match="'u', 'v' have no value for"):
        fl_energy.forecast(run, ahead, "leadwise:finetune", strict=True)


@pytest.mark.parametrize("issue", [[], "10:00"])
def test_late_readings_and_earlier_days_give_the_backtests_numbers_and_a_short_past_warns(tmp_path, caplog, issue):
    readings, _ = farm_tables()["east"]
    readings.to_csv(tmp_path / "home.csv", index=False)
    options = {"issue": issue, "deliver": None, "horizon": 12, "data__kind": "load", "data__weather_delay": None}
    run = morning_run(tmp_path / "home.csv", tmp_path / "run", methods=["lightgbm:pooled"], **options)
    origin = local("2023-03-29 10:00")
    known = readings[readings["time"] + 2 * HOUR <= origin]
    assert run.stored.layout.history
    with caplog.at_level(logging.WARNING):
        assert_as_in_the_backtest(fl_energy.forecast(run, known, "lightgbm:pooled"), run, [origin])
        assert not caplog.text
        assert np.isfinite(fl_energy.forecast(run, known.tail(30), "lightgbm:pooled")["forecast"]).all()
    assert "under 63 days of readings" in caplog.text


def test_a_newcomer_joins_a_morning_model_unless_it_has_public_columns(farms, backtest, tmp_path):
    run = morning_run(farms, tmp_path / "run", data__exclude="west", split__refit="monthly")
    joined = fl_energy.join(run, farms / "west.csv", overrides={"out": tmp_path / "joined"}, quiet=True)
    origin = local("2023-04-02 10:00")
    assert_as_in_the_backtest(
        fl_energy.forecast(joined, of_the_morning(tmp_path / "data", origin, ["west"])), joined, [origin]
    )
    with pytest.raises(InputError, match="which a newcomer has no way to get"):
        fl_energy.join(backtest, farms / "west.csv")
    with pytest.raises(InputError, match="join takes no refits"):
        fl_energy.join(run, farms / "west.csv", overrides={"split.refit": "monthly"})


def test_a_remote_site_issues_the_backtests_numbers_from_its_own_folder(farms, tmp_path, monkeypatch):
    settings = EVERYTHING | {"methods": ["leadwise:finetune", "lightgbm:boosting", "ensemble"], "features__public": []}
    here, place_clients = morning_run(farms, tmp_path / "here", **settings), execution.place_clients

    def far_away(*arguments):
        by_run, placement = place_clients(*arguments)
        return {
            run: [replace(one, paths=RunPaths.of_remote_client(run, one.name), remote=True) for one in clients]
            for run, clients in by_run.items()
        }, placement

    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(execution, "place_clients", far_away)
    remote = morning_run(farms, tmp_path / "remote", **settings)
    assert_same_scores(remote, here)
    (own_folder,) = (tmp_path / "home" / "runs" / remote.stored.id).glob("east-*")
    for origin in (local("2023-02-28 10:00"), local("2023-04-02 10:00")):
        data = of_the_morning(tmp_path / "data", origin, ["east"])
        assert_as_in_the_backtest(fl_energy.forecast(own_folder, data, "ensemble"), here, [origin], "east")
