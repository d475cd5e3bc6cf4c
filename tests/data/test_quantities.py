"""Counters, resampling, sums of columns, angles, and covariates on another clock."""

import numpy as np
import pandas as pd
import pytest

from fl_energy import InputError
from tests.files import clock, saved, series_of

NAN = np.nan
USE = np.tile([1.0, 3, 2, 5, 4, 2, 6, 1], 12)


def table(step="15min", start="2024-01-30", **columns):
    return pd.DataFrame({"time": clock(start, len(next(iter(columns.values()))), step), **columns})


def values(series):
    return series.measured[: series.length]


def test_a_counter_becomes_its_rise_and_a_reset_or_dropout_makes_no_spike(tmp_path):
    counter = 5000 + USE.cumsum()
    counter[30] = 0
    counter[60:] -= counter[60] - 1
    series = series_of(saved(tmp_path, table(power=counter)))
    expected = USE.copy()
    expected[[30, 31, 60]] = NAN
    np.testing.assert_array_equal(values(series), expected[1:])
    assert (series.counts["counter_resets"], series.findings.convention) == (2, "end")


def test_a_total_that_restarts_each_day_is_a_counter_and_a_power_curve_is_not(tmp_path):
    power = np.tile(np.clip(np.sin((np.arange(24) - 6) / 12 * np.pi), 0, None).round(3), (9, 1))
    path = saved(tmp_path, table("h", today=power.cumsum(axis=1).ravel(), power=power.ravel()))
    assert np.nansum(values(series_of(path, "today"))) == pytest.approx(power.sum())
    np.testing.assert_array_equal(values(series_of(path)), power.ravel())
    assert values(series_of(path, "today", data__quantities={"today": "power"}))[23] == pytest.approx(power[0].sum())


@pytest.mark.parametrize(
    ("column", "stamps", "first", "expected"),
    [
        ("use (kWh)", "start", "00:00", [11, 13]),
        ("use (kWh)", "end", "01:00", [14, 10]),
        ("use_kW", "start", "00:00", [11 / 4, 13 / 4]),
    ],
)
def test_resampling_sums_energy_and_averages_power(tmp_path, column, stamps, first, expected):
    series = series_of(saved(tmp_path, table(**{column: USE})), "use", data__resample="1h", data__stamps=stamps)
    assert (f"{series.times[0]:%H:%M}", values(series)[:2].tolist()) == (first, expected)


def test_an_interval_with_a_hole_is_missing(tmp_path):
    series = series_of(saved(tmp_path, table(kwh=USE).drop(index=5)), "kwh", data__resample="1h", data__stamps="start")
    np.testing.assert_array_equal(values(series)[:3], [11, NAN, 11])


@pytest.mark.parametrize(
    ("column", "settings", "expected"),
    [
        ("kwh", {"data__resample": "1h"}, "Give --stamps"),
        ("value", {"data__resample": "1h", "data__stamps": "end"}, "List it in data.quantities"),
        ("kwh", {"data__resample": "20min"}, "no multiple of its step"),
        ("kwh", {"data__quantities": {"kwj": "power"}}, "no column 'kwj'. Set data.quantities"),
    ],
)
def test_resampling_never_guesses(tmp_path, column, settings, expected):
    with pytest.raises(InputError, match=expected):
        series_of(saved(tmp_path, table(**{column: USE})), column, **settings)


@pytest.mark.parametrize("seconds", [(-20, 20), (0, 4), (-1, 0)])
def test_stamps_slightly_off_the_grid_are_snapped(tmp_path, seconds):
    exact = table(power=USE, temp=-USE)
    jitter = np.random.default_rng(0).integers(*seconds, len(USE))
    series = series_of(saved(tmp_path, exact.assign(time=exact["time"] + pd.to_timedelta(jitter, "s"))))
    assert list(series.times[:-1]) == list(exact["time"]) and series.counts["stamps_snapped"] == np.count_nonzero(
        jitter
    )
    np.testing.assert_array_equal([values(series), -series.covariates["temp"][:-1]], [USE, USE])


def test_a_change_of_step_is_refused_unless_power_is_averaged(tmp_path):
    path = saved(tmp_path, pd.concat([table(power=np.ones(96)), table("h", "2024-01-31", power=np.full(60, 3.0))]))
    with pytest.raises(InputError, match=r"row 98: .* a reading every 1 h, where the step is 15 min"):
        series_of(path)
    assert values(series_of(path, data__resample="1h", data__stamps="start")).tolist() == [1] * 24 + [3] * 60
    assert series_of(path, data__start="2024-01-31", data__end="2024-02-01").length == 48


def test_a_clock_too_long_is_refused_before_it_is_built(tmp_path):
    path = saved(tmp_path, pd.concat([table("s", start, power=USE) for start in ("2024-01-01", "2024-12-01")]))
    with pytest.raises(InputError, match="over the limit of 20,000,000 steps"):
        series_of(path)


def test_consumption_is_bought_plus_produced_minus_sold(tmp_path):
    path = saved(
        tmp_path,
        table(bought=[4, 0, 1], produced=[0, 5, NAN], sold=[0, 2, 0])
        .iloc[[0, 2, 1]]
        .assign(time=clock("2024-01-30", 3)),
    )
    series = series_of(path, "use", data__derived={"use": {"add": ["bought", "produced"], "subtract": ["sold"]}})
    np.testing.assert_array_equal(values(series), [4, NAN, 3])


def test_tariff_registers_that_take_turns_add_up(tmp_path):
    taken = table(register=np.where(np.arange(96) < 40, "in night", "in day"), volume=USE)
    path = saved(tmp_path, pd.concat([taken, table(volume=USE * 0, register="out")]))
    np.testing.assert_array_equal(
        values(series_of(path, "in", data__derived={"in": {"add": ["in day", "in night"]}})), USE
    )


def joined(tmp_path, weather, name="temp", **overrides):
    meter = saved(tmp_path, table("30min", "2024-01-30 10:00", power=[1, 2, 3]))
    series = series_of(meter, data__weather=saved(tmp_path, weather, "weather.csv"), **overrides)
    return series.covariates[name].tolist()


def test_coarser_weather_is_held_unless_it_is_known_ahead(tmp_path):
    weather = table("h", "2024-01-30 09:00", temp=[9, 10, 11, 12])
    assert joined(tmp_path, weather) == [10, 10, 11, 11]
    assert joined(tmp_path, weather, features__known_ahead="temp") == [10, 10.5, 11, 11.5]
    # The mean over 10:00-11:00 is not known before 11:00.
    assert joined(tmp_path, weather, data__weather_stamps="start") == [9, 9, 10, 10]


def test_finer_weather_is_averaged_up_to_each_stamp_and_angles_around_the_circle(tmp_path):
    weather = table("15min", "2024-01-30 09:45", temp=[1, 3, 5, 9], **{"wind direction": [350, 30, 340, 0]})
    assert joined(tmp_path, weather)[:2] == [2, 7]
    assert joined(tmp_path, weather, "wind direction")[:2] == pytest.approx([10, 350])
