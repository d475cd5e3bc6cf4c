import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.data.series.timetable import build_timetable, longest_day, reach_of

HOUR = pd.Timedelta(hours=1)
YEAR = pd.date_range("2023-01-01", "2024-01-01", freq="h", tz="UTC")


def planned(times=YEAR, zone="Europe/Berlin", stamps="end", **settings):
    table = build_timetable(times, zone, stamps, fl_energy.load_experiment(settings))
    columns = {name: times[getattr(table, name)] for name in ("newest", "first", "last")}
    return pd.DataFrame(columns | {"lead": table.first - table.now}, index=table.issued)


def utc(*times):
    return [pd.Timestamp(time, tz="UTC") for time in times]


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        ("end", [*utc("2023-06-01 06:00", "2023-06-01 23:00", "2023-06-02 22:00"), 15]),
        # The hour that starts at 06:00 UTC is not over two hours before 10:00 in Berlin.
        ("start", [*utc("2023-06-01 05:00", "2023-06-01 22:00", "2023-06-02 21:00"), 15]),
        (None, [*utc("2023-06-01 06:00", "2023-06-01 22:00", "2023-06-02 21:00"), 14]),
    ],
)
def test_a_morning_sees_the_readings_that_have_arrived_and_delivers_the_next_local_day(stamps, expected):
    plan = planned(stamps=stamps, issue="10:00", deliver="tomorrow", delay="2h")
    assert plan.loc[utc("2023-06-01 08:00")[0]].tolist() == expected


def test_days_have_23_24_or_25_hours_and_cover_the_year_once():
    plan = planned(issue="10:00", deliver="tomorrow")
    hours = (plan["last"] - plan["first"]) // HOUR + 1
    assert hours[hours != 24].to_dict() == dict(zip(utc("2023-03-25 09:00", "2023-10-28 08:00"), (23, 25), strict=True))
    assert (plan["first"].to_numpy()[1:] - plan["last"].to_numpy()[:-1] == HOUR).all()
    assert [longest_day(HOUR, {zone}, range(2023, 2024)) for zone in ("Europe/Berlin", "Asia/Tokyo", None)] == [
        25,
        24,
        24,
    ]


def test_a_time_that_the_clocks_skip_or_repeat_issues_once():
    issued = planned(issue="02:30", horizon=3).index.tz_convert("Europe/Berlin")
    assert len(issued) == len(set(issued.date)) == 365


def test_without_an_issue_time_a_delay_moves_the_origin_away_from_its_newest_reading():
    plan = planned(delay="90min", horizon=2)
    assert plan.loc[YEAR[10]].tolist() == [YEAR[8], YEAR[11], YEAR[12], 1]


@given(
    minutes=st.lists(st.integers(0, 23), min_size=1, max_size=3, unique=True).map(
        lambda hours: [60 * h + 7 for h in hours]
    ),
    delay=st.integers(1, 3000),
    step=st.sampled_from(["15min", "h"]),
    zone=st.sampled_from(["Europe/Lisbon", "Asia/Kolkata", "America/Santiago"]),
    stamps=st.sampled_from(["start", "end", None]),
    deliver=st.sampled_from([None, "tomorrow"]),
)
def test_the_newest_reading_is_the_last_that_has_arrived(minutes, delay, step, zone, stamps, deliver):
    times = pd.date_range("2023-03-20", "2023-04-10", freq=step, tz="UTC")
    settings = {"issue": [f"{m // 60}:{m % 60:02}" for m in minutes], "delay": f"{delay}min", "deliver": deliver}
    plan, step = planned(times, zone, stamps, **settings), times[1] - times[0]
    arrival = plan["newest"] + step * int(stamps == "start") + pd.Timedelta(minutes=delay)
    assert ((arrival <= plan.index) & (plan.index < arrival + step)).all()
    assert (plan["last"] - plan["newest"]).max() <= reach_of(fl_energy.load_experiment(settings), step) * step
    assert (np.diff(plan.index.asi8) > 0).all()


def test_times_of_day_in_yaml_are_not_numbers_in_base_60(tmp_path):
    (tmp_path / "e.yaml").write_text("issue: [22:00, 9:30]\nquantiles: 99\ndelay: 0h\nwindow: 0\n")
    experiment = fl_energy.load_experiment(tmp_path / "e.yaml")
    assert (experiment.issue, experiment.delay) == (["09:30", "22:00"], None)
    assert experiment.quantiles == [percent / 100 for percent in range(1, 100)]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"issue": "24:00"}, "a time of day from 00:00"),
        ({"issue": 600}, "a time of day from 00:00"),
        ({"deliver": "tomorrow"}, "give issue"),
        ({"deliver": "tomorrow", "issue": "10:00", "horizon": 24}, "keep one"),
        ({"window": 0, "features": {"history": True}}, "uses nothing from the past"),
        ({"split": {"refit": "2h"}}, "a day or more"),
        ({"split": {"refit": "monthly", "by": "site"}}, "needs split.by: calendar"),
        ({"quantiles": 5000}, "at most 999"),
        ({"issue": "10:00,10:20"}, "at least a step apart"),
    ],
)
def test_timing_that_cannot_work_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        planned(**settings)
