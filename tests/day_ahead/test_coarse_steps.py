"""Tomorrow is tomorrow, also where steps do not end at the local midnight."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy.data.series.clock import coarser_stamps
from fl_energy.data.series.timetable import build_timetable, longest_day, reach_of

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
