"""Which issue `--now` means, and what may be used for it."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from tests.day_ahead.farms import farm_tables, local, morning_run, write_farms
from tests.fleet import quick_run, statuses

HOUR, LABEL = pd.Timedelta(hours=1), "leadwise:finetune"


@pytest.fixture(scope="module")
def tables():
    return {"east": farm_tables()["east"]}


@pytest.fixture(scope="module")
def data(tables, tmp_path_factory):
    return write_farms(tmp_path_factory.mktemp("east"), tables)


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    return morning_run(data, tmp_path_factory.mktemp("run"), delay=None, data__weather_delay=None)


def up_to(now, tables, folder):
    readings, weather = tables["east"]
    return write_farms(folder, {"east": (readings[readings["time"] <= now], weather[weather["issued"] <= now])})


@pytest.mark.parametrize(
    ("now", "origin", "status"),
    [
        ("2023-03-10 09:59", "2023-03-10 10:00", "early-repaired"),
        ("2023-03-10 10:00", "2023-03-10 10:00", "ok"),
        ("2023-03-10 23:30", "2023-03-10 10:00", "ok"),
        ("2023-03-11 00:30", "2023-03-11 10:00", "early-repaired"),
        ("2023-03-26 09:59", "2023-03-26 10:00", "early-repaired"),
    ],
)
def test_the_issue_is_tomorrows_and_nothing_after_now_is_used(run, data, tables, tmp_path, now, origin, status):
    rows = fl_energy.forecast(run, data, LABEL, now=now)
    assert set(rows["origin"]) == {local(origin)} and statuses(rows) == {"east": status}
    assert rows["time"][0] == local(now).normalize() + pd.DateOffset(days=1, hour=1)
    pd.testing.assert_frame_equal(rows, fl_energy.forecast(run, up_to(local(now), tables, tmp_path), LABEL, now=now))


def test_a_feed_that_has_stopped_is_stale_before_the_issue_too(run, tables, tmp_path):
    data = up_to(local("2023-03-10 07:00"), tables, tmp_path)
    assert statuses(fl_energy.forecast(run, data, LABEL, now="2023-03-10 09:59")) == {"east": "stale-repaired"}


@pytest.mark.parametrize("settings", [{"delay": "2h"}, {"window": 0}])
def test_an_issue_whose_inputs_are_all_there_is_the_backtests_a_minute_early(data, tmp_path, settings):
    run, origin = morning_run(data, tmp_path / "run", **settings), local("2023-03-10 10:00")
    rows = fl_energy.forecast(run, data, LABEL, now="2023-03-10T08:59Z", strict=True)
    expected = run.predictions(LABEL).set_index("origin").loc[origin]
    assert rows["time"].tolist() == expected["time"].tolist()
    np.testing.assert_allclose(rows["forecast"], expected["forecast"], atol=1e-6)


def test_several_issue_times_and_measured_weather(fleet, own_fleet, tmp_path):
    run = quick_run(fleet, tmp_path / "run", issue="06:00,18:00", horizon=12, methods=["ffnn:fedavg"])
    for now, hour, status in (("08:00", 6, "ok"), ("11:00", 6, "old-issue-kept"), ("17:30", 18, "early-repaired")):
        rows = fl_energy.forecast(run, fleet, "ffnn:fedavg", now=f"2023-03-20 {now}")
        assert set(rows["origin"].dt.hour) == {hour} and set(rows["status"]) == {status}
    for file in (*own_fleet.glob("site[0-9].csv"), own_fleet / "weather" / "station.csv"):
        pd.read_csv(file).query("time < '2023-03-20 17:30'").to_csv(file, index=False)
    pd.testing.assert_frame_equal(rows, fl_energy.forecast(run, own_fleet, "ffnn:fedavg", now="2023-03-20 17:30"))


def test_without_now_the_readings_show_that_an_issue_is_old(run, tables, tmp_path):
    data = up_to(local("2023-03-10 09:59"), tables, tmp_path)
    rows = fl_energy.forecast(run, data, LABEL)
    assert set(rows["origin"]) == {local("2023-03-09 10:00")} and statuses(rows) == {"east": "old-issue-kept"}
    with pytest.raises(InputError, match="issue of 2023-03-09 10:00"):
        fl_energy.forecast(run, data, LABEL, strict=True)


@pytest.mark.parametrize(
    "moment", ["9999-12-31T23:59", "0023-03-10 10:00", datetime.max, datetime.min, date(23, 3, 10), pd.NaT, 2023, []]
)
def test_a_moment_that_cannot_be_meant_is_refused(run, data, moment):
    with pytest.raises(InputError, match=r"now is .*expected"):
        fl_energy.forecast(run, data, now=moment)
    with pytest.raises(InputError, match=r"since is .*expected"):
        fl_energy.score(run, data, since=moment)


def test_the_first_and_the_last_year_get_an_answer(run, data):
    assert statuses(fl_energy.forecast(run, data, LABEL, now="2199-12-31 23:59")) == {"east": "stale-usual-day"}
    with pytest.raises(InputError, match="after the origin"):
        fl_energy.forecast(run, data, LABEL, now="1900-01-01")
