"""Energy keeps its total, however its stamps fall."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_energy import InputError
from tests.files import clock, read, saved, series_of

START = pd.Timestamp("2024-01-30")


def measured(path, **data):
    series = series_of(path, "kwh", **{f"data__{key}": value for key, value in data.items()})
    return pd.Series(series.measured, series.times)[: series.length]


def at_minutes(minutes, **columns):
    return pd.DataFrame({"time": START + pd.to_timedelta(minutes, "min"), **columns})


@settings(max_examples=10)
@given(st.lists(st.sampled_from([1, 5, 10, 15, 30, 60]), min_size=2, max_size=3, unique=True), st.booleans())
def test_a_step_that_changes_gives_the_true_hours(tmp_path_factory, steps, ends):
    by_minute = np.random.default_rng(0).integers(1, 9, (len(steps), 50 * 60))
    edges = np.cumsum([0, *(step for step in steps for _ in range(50 * 60 // step))])
    table = at_minutes(edges[1:] if ends else edges[:-1], kwh=np.add.reduceat(by_minute.ravel(), edges[:-1]))
    hours = measured(saved(tmp_path_factory.mktemp("s"), table), resample="1h", stamps="end" if ends else "start")
    np.testing.assert_allclose(hours, by_minute.reshape(-1, 60).sum(axis=1))
    assert hours.index[0] == START + pd.Timedelta(hours=int(ends))


@pytest.mark.parametrize("snap", [0.2, 0.5])
def test_snapping_never_drops_energy_and_the_advice_keeps_it(tmp_path, snap):
    path = saved(tmp_path, at_minutes([*range(0, 1200, 10), *range(1200, 1260)], kwh=[10] * 120 + [1] * 60))
    with pytest.raises(InputError, match="is off the file's clock") as refusal:
        measured(path, snap=snap)
    step = re.search(r"--resample (\w+)", str(refusal.value))[1]
    assert measured(path, snap=snap, resample=step, stamps="start").tolist() == pytest.approx([10] * 126)


def test_a_missing_row_amid_a_changing_step_is_no_smaller_sum(tmp_path):
    table = at_minutes([*range(0, 1200, 10), *range(1200, 1260)], kwh=[10] * 120 + [1] * 60).drop(index=8)
    hours = measured(saved(tmp_path, table), resample="1h", stamps="start")
    np.testing.assert_allclose(hours, [60, np.nan] + [60] * 19)


def test_coarse_readings_are_not_cut_up(tmp_path):
    path = saved(tmp_path, at_minutes([*range(0, 3600, 60), *range(3600, 6000, 15)], kwh=1))
    with pytest.raises(InputError, match="Give --resample 1h"):
        measured(path, resample="15min", stamps="start")


@pytest.mark.parametrize("whole_minutes", [False, True])
def test_a_counter_that_reports_when_it_likes(tmp_path, whole_minutes):
    spacings = np.random.default_rng(0).exponential(5, 400) + 1
    minutes = np.append(0, np.cumsum(spacings.round() if whole_minutes else spacings)).round(1)
    minutes = minutes[(minutes < 600) | (minutes > 900)]
    hours = measured(saved(tmp_path, at_minutes(minutes, kwh=500 + minutes / 30)), resample="1h")
    assert hours.dropna().tolist() == pytest.approx([2] * hours.count())
    assert hours.index[0].hour == 1 and hours.iloc[10:15].isna().all() and hours.isna().sum() <= 7


def test_one_stamp_off_the_clock_goes_to_its_tick(tmp_path):
    minutes = np.arange(30) * 10 - 3 * (np.arange(30) == 7)
    assert measured(saved(tmp_path, at_minutes(minutes, kwh=np.arange(30) % 4))).tolist() == list(np.arange(30) % 4)


def test_tariff_columns_take_turns_but_an_outage_is_no_turn(tmp_path):
    nan, derived = np.nan, {"kwh": {"add": ["day", "night", "own"]}}
    table = {"day": [1, 2, nan, nan, nan, 6], "night": [nan, nan, 3, nan, 5, nan], "own": [10, nan, 10, 10, 10, 10]}
    path = saved(tmp_path, pd.DataFrame({"time": clock(START, 6)} | table))
    for values in (measured(path, derived=derived), read(path, "kwh", derived=derived)):
        np.testing.assert_array_equal(values, [11, nan, 13, nan, 15, 16])
