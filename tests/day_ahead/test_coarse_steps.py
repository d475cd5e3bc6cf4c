"""Tomorrow is tomorrow, also where steps do not end at the local midnight."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy.data.series import target
from fl_energy.data.series.clock import coarser_stamps
from fl_energy.data.series.timetable import build_timetable, longest_day, reach_of
from tests.files import saved, series_of
from tests.fleet import quick_run

DAY, SECOND = pd.Timedelta(days=1), pd.Timedelta(seconds=1)
ZONES = ["Europe/Berlin", "America/Vancouver", "Australia/Sydney", "America/Santiago", "Asia/Kolkata"]


@pytest.mark.parametrize(("zone", "stamps"), list(product(ZONES, ["start", "end"])))
def test_every_step_is_delivered_once_and_for_the_day_that_has_most_of_it(zone, stamps):
    hours = pd.date_range("2023-01-01", "2024-01-01", freq="h", tz="UTC")
    for length, issue in product([2, 3, 6, 12, 24], ["00:30", "10:00", "23:30"]):
        step, settings = pd.Timedelta(hours=length), fl_energy.load_experiment({"issue": issue, "deliver": "tomorrow"})
        times = coarser_stamps(hours, step, stamps, zone).unique()
        table = build_timetable(times, zone, stamps, settings)
        middles = times + (step / 2 - SECOND if stamps == "start" else SECOND - step / 2)
        days, issued = (one.tz_convert(zone).tz_localize(None).normalize() for one in (middles, table.issued))
        assert (days[table.first] == issued + DAY).all() and (days[table.last] == issued + DAY).all()
        assert (table.first[1:] == table.last[:-1] + 1).all()
        assert (table.last - table.first).max() < longest_day(step, {zone}, range(2023, 2024))
        assert (table.last - table.newest).max() <= reach_of(settings, step)


@pytest.mark.parametrize(("zone", "stamps"), [("Europe/Lisbon", "end"), ("America/Vancouver", "start")])
def test_daily_sums_in_summer_are_tomorrows_in_the_backtest_and_in_a_forecast(tmp_path, zone, stamps):
    starts = pd.date_range("2023-01-01", "2023-08-01", freq="h", tz=zone, inclusive="left")
    # All of a day's energy comes at noon, and tells which day it is.
    energy = np.where(starts.hour == 12, starts.day_of_year, 0)
    readings = pd.DataFrame({"time": starts + pd.Timedelta(hours=int(stamps == "end")), "kwh": energy})
    data = {"target": "kwh", "kind": "load", "timezone": zone, "stamps": stamps, "resample": "1d"}
    settings = {"data": data, "issue": "10:00", "deliver": "tomorrow", "window": 2, "methods": "lightgbm:local"}
    quick = {"runtime": "inline", "tracking.mode": "disabled", "out": tmp_path / "run"}
    run = fl_energy.run(settings, quick, data=readings, quiet=True)
    rows = run.predictions("lightgbm:local").dropna(subset="actual")
    assert len(rows) > 20 and (rows["actual"] == rows["origin"].dt.tz_convert(zone).dt.day_of_year + 1).all()
    issued = fl_energy.forecast(run, readings, "lightgbm:local", now="2023-07-20 10:00", strict=True)
    assert (
        issued["time"].tolist() == rows.loc[rows["actual"] == pd.Timestamp("2023-07-21").day_of_year, "time"].tolist()
    )


def rows_at(times):
    return pd.DataFrame({"time": times, "power": np.random.default_rng(0).uniform(1, 2, len(times))})


@pytest.mark.parametrize("step", ["6h", "12h", "1D", "7D"])
@pytest.mark.parametrize("end", ["2021-10-20", "2021-11-20", "2022-03-20"])
def test_long_local_steps_run_by_standard_time_however_far_the_file_goes(tmp_path, step, end):
    wall = pd.date_range("2021-08-02", end, freq=step)
    for stamps, zone in ((wall, "Etc/GMT-1"), (wall.tz_localize("UTC"), "UTC")):
        series = series_of(saved(tmp_path, rows_at(stamps)), data__timezone="Europe/Berlin")
        assert list(series.times[: series.length]) == list(wall.tz_localize(zone))


@pytest.mark.parametrize(("stored", "window"), [(False, 2), (True, 2), (True, 0)])
def test_a_daily_forecast_keeps_the_runs_stamps_as_the_file_grows(tmp_path, monkeypatch, stored, window):
    days = rows_at(pd.date_range("2021-07-01", "2022-03-20")).assign(heat=lambda rows: rows["power"].round(1))
    settings = {"data__timezone": "Europe/Berlin", "data__stamps": "start", "data__kind": "load", "horizon": 1}
    settings |= {"issue": "10:00", "deliver": "tomorrow", "window": window, "features__known_ahead": ["heat"]}
    with monkeypatch.context() as patch:
        if stored:
            patch.setattr(target, "tick_of", lambda times, *_: times[0])
        run = quick_run(saved(tmp_path, days[:100]), tmp_path / "run", methods=["ffnn:local"], **settings)
    assert run.datamodule("meter") and fl_energy.resume(run.path, quiet=True)
    for rows in (days[:128], days):
        issued = fl_energy.forecast(run, rows, "ffnn:local", now="2021-11-03 10:00")
        assert issued["time"].tolist() == [pd.Timestamp("2021-11-04 00:00" + ("+02:00" if stored else "+01:00"))]
    scored = fl_energy.score(run, days, forecasts=issued).predictions
    assert scored["actual"].tolist() == pytest.approx([days.set_index("time")["power"]["2021-11-04"]])
