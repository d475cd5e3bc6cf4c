"""Inputs whose unit, timing or sign is not what it seems."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import fl_energy
from fl_energy import InputError
from fl_energy.data.series.on_change import held_means
from fl_energy.data.series.site_series import load_series
from fl_energy.data.series.sources import Findings
from fl_energy.data.sites.discovery import find_sites
from fl_energy.readers.units import split_unit, unit_named
from tests.files import clock, dotted, saved, series_of
from tests.fleet import statuses

HOURS = clock("2023-01-01", 24 * 62)
WIND = np.abs(7 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 1.2, len(HOURS)))).round(2)
NOW = "2023-03-01 10:00"
TOMORROW = {"issue": "10:00", "deliver": "tomorrow"}


def run_of(path, **overrides):
    settings = {"methods": ["lightgbm:local"], "runtime": "inline", "tracking": {"mode": "disabled"}}
    settings |= {"models": {"lightgbm": {"trees": 40}}, "out": path.with_name(f"run-of-{path.stem}")}
    return fl_energy.run(settings, {"data.path": path} | dotted(overrides), quiet=True)


def forecast(run, data, **options):
    return fl_energy.forecast(run, data, **{"now": NOW, "method": "lightgbm:local"} | options)


def open_meteos(values, unit, times=HOURS):
    hourly = {"time": list(times.strftime("%Y-%m-%dT%H:%M")), "wind_speed_100m": list(values)}
    return json.dumps({"utc_offset_seconds": 0, "hourly_units": {"wind_speed_100m": unit}, "hourly": hourly})


@pytest.fixture(scope="module")
def turbine(tmp_path_factory):
    """A run on wind in m/s, its readings, and its forecast."""
    folder = tmp_path_factory.mktemp("turbine")
    readings = pd.DataFrame({"start": HOURS, "power (kW)": np.minimum(WIND, 12) ** 3})[: 24 * 59 + 10]
    path, weather = saved(folder, readings), saved(folder, open_meteos(WIND, "m/s"), "past.json")
    settings = {"data__target": "power", "data__kind": "wind", "data__timezone": "UTC", "data__weather": weather}
    run = run_of(path, **settings, features__known_ahead=["wind_speed_100m"], **TOMORROW)
    return run, readings, forecast(run, path)


@pytest.mark.parametrize(("unit", "factor"), [("km/h", 3.6), ("kn", 3600 / 1852), ("mp/h", 1 / 0.44704)])
def test_a_stated_unit_is_converted(turbine, tmp_path, unit, factor):
    run, readings, expected = turbine
    weather = saved(tmp_path, open_meteos(WIND * factor, unit), "morning.json")
    in_watts = readings.assign(**{"power (W)": readings["power (kW)"] * 1000}).drop(columns="power (kW)")
    table = forecast(run, saved(tmp_path, in_watts), weather=weather)
    assert set(table["status"]) == {"ok"}
    np.testing.assert_allclose(table["forecast"], expected["forecast"], rtol=0.02)


@pytest.mark.parametrize(
    ("factor", "unit", "status"), [(1, "", "ok"), (3.6, "", "out-of-range"), (1, "°C", "no-weather")]
)
def test_a_unit_that_is_not_stated_shows_by_its_range(turbine, tmp_path, factor, unit, status):
    run, readings, _ = turbine
    weather = saved(tmp_path, open_meteos(WIND * factor, unit), "morning.json")
    assert statuses(forecast(run, saved(tmp_path, readings), weather=weather))["meter"].startswith(status)


def test_a_score_says_when_the_unit_seems_to_have_changed(turbine, tmp_path):
    run, readings, _ = turbine
    weather = saved(tmp_path, open_meteos(np.where(HOURS >= "2023-02-22", 3.6, 1) * WIND, ""), "later.json")
    score = fl_energy.score(run, saved(tmp_path, readings), weather=weather, method="lightgbm:local")
    assert "'wind_speed_100m' in another unit from about 2023-02-2" in " ".join(score.warnings)


@pytest.mark.parametrize(
    ("value", "unit", "into", "expected"),
    [(212, "°F", "celsius", 100), (0, "°C", "K", 273.15), (3600, "kJ/m2", "kWh/m²", 1), (36, "km/h", "m s-1", 10)],
)
def test_conversions(value, unit, into, expected):
    assert unit_named(unit).convert(np.array(value), unit_named(into)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("heading", "bare", "unit"),
    [("wind (km/h)", "wind", "km/h"), ("load_kWh", "load", "kWh"), ("T [K]", "T", "K"), ("phase C", "phase C", None)],
)
def test_a_heading_and_its_unit(heading, bare, unit):
    name, found = split_unit(heading)
    assert (name, found and found.symbol) == (bare, unit)


@pytest.mark.parametrize("first", [0, 24 * 50, 24 * 59 + 7])
def test_a_feed_that_goes_to_quarter_hours_is_read_at_the_runs_step(turbine, tmp_path, first):
    run, readings, expected = turbine
    fine = readings[first:].loc[readings.index[first:].repeat(4)]
    fine["start"] += pd.to_timedelta(np.tile([0, 15, 30, 45], len(fine) // 4), "min")
    fine["power (kW)"] *= np.tile([0.4, 0.8, 1.2, 1.6], len(fine) // 4)
    table = forecast(run, saved(tmp_path, pd.concat([readings[:first], fine])))
    pd.testing.assert_frame_equal(table, expected, rtol=0.02)


def fresh_series(folder, before, after, step="1h", **overrides):
    settings = fl_energy.load_experiment({"data": {"path": saved(folder, before), "target": "use"}}, dotted(overrides))
    then = load_series(find_sites(settings.data)[0], settings)
    saved(folder, after)
    return load_series(then.site, settings, then.findings, None, then.times[0], pd.Timedelta(step))


@pytest.mark.parametrize(("first", "stamp"), [("00:00", "00:00"), ("00:15", "01:00")])
def test_whole_hours_of_quarters_show_their_stamps_and_energy_is_summed(tmp_path, first, stamp):
    hourly = pd.DataFrame({"time": HOURS[:48], "use_kwh": WIND[:48], "pump_kwh": WIND[48:96]})
    quarters = pd.DataFrame({"time": clock(f"2023-01-05 {first}", 96, "15min"), "use_kwh": [1, 2] * 48, "pump_kwh": 1})
    series = fresh_series(tmp_path, hourly, quarters)
    assert (f"{series.times[0]:%H:%M}", series.measured[:24].tolist()) == (stamp, [6] * 24)
    assert series.covariates["pump_kwh"][5] == 4
    with pytest.raises(InputError, match="Head the stamps `start` or `end`"):
        fresh_series(tmp_path, hourly, quarters[:-2])


def sun(times):
    return np.clip(np.sin(((times - times.normalize()) / pd.Timedelta(hours=1) - 6) / 12 * np.pi), 0, None).to_numpy()


def mean_sun(starts, step):
    return np.mean([sun(starts + pd.Timedelta(step) * share) for share in np.linspace(0.05, 0.95, 10)], axis=0)


def plant_and_radiation(folder, step, stamps, heading="shortwave_radiation (W/m²)", issued=False):
    starts = clock("2023-01-02", pd.Timedelta("8D") // pd.Timedelta(step), step)
    times = starts + pd.Timedelta(step) * {"start": 0, "end": 1, None: 0.5}[stamps]
    hours = HOURS[: 24 * 10]
    weather = pd.DataFrame({"time": hours, heading: 900 * mean_sun(hours - pd.Timedelta("1h"), "1h")})
    path = saved(folder, weather.assign(issued=hours[0]) if issued else weather, "weather.csv")
    return saved(folder, pd.DataFrame({"time": times, "power": mean_sun(starts, step)})), path


def minutes_late(series, name):
    def noon(values):
        day = slice(len(values) // 2, len(values) // 2 + pd.Timedelta("1D") // series.step)
        return np.average((series.times[day] - series.times[day].normalize()).total_seconds(), weights=values[day])

    return (noon(series.covariates[name]) - noon(series.measured)) / 60


@pytest.mark.parametrize("issued", [False, True])
@pytest.mark.parametrize(
    ("step", "stamps"), [("15min", "start"), ("15min", None), ("1h", "start"), ("1h", "end"), ("2h", "start")]
)
def test_open_meteos_radiation_is_the_mean_of_the_hour_before(tmp_path, step, stamps, issued):
    path, weather = plant_and_radiation(tmp_path, step, stamps, issued=issued)
    series = series_of(path, data__weather=weather, data__stamps=stamps, features__known_ahead=["shortwave_radiation"])
    assert abs(minutes_late(series, "shortwave_radiation")) < 2


def test_a_model_of_an_earlier_release_keeps_the_timing_that_it_learnt(tmp_path):
    path, weather = plant_and_radiation(tmp_path, "1h", "start")
    data = {"path": path, "target": "power", "weather": weather, "stamps": "start"}
    settings = fl_energy.load_experiment({"data": data, "features": {"known_ahead": "shortwave"}})
    series = load_series(find_sites(settings.data)[0], settings, Findings(quantities={"power": "power"}))
    assert minutes_late(series, "shortwave") == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("step", "heading", "told"),
    [("15min", "ghi", " h later"), ("1h", "ghi", "1 h later"), ("15min", "shortwave_radiation", None)],
)
def test_inspect_notices_weather_that_is_shifted(tmp_path, step, heading, told):
    path, weather = plant_and_radiation(tmp_path, step, stamps := "start", heading)
    found = fl_energy.inspect(path, {"data.weather": weather, "data.kind": "pv", "data.stamps": stamps}).findings[
        "meter"
    ]
    offsets = [text for text in found if "clock offset" in text]
    assert len(offsets) == bool(told)
    assert all(told in text for text in offsets)


def issues(days=10, leads=48, step=1):
    issued = clock("2023-01-01", days, "D").repeat(leads // step)
    lead = np.tile(np.arange(step, leads + 1, step), days)
    return pd.DataFrame({"issued": issued, "time": issued + pd.to_timedelta(lead, "h")}), lead


def with_weather(folder, weather, **overrides):
    path = saved(folder, pd.DataFrame({"time": HOURS[1:240], "power": WIND[1:240]}))
    return series_of(path, data__weather=saved(folder, weather, "weather.csv"), data__stamps="end", **overrides)


@pytest.mark.parametrize(
    ("name", "published", "first_running"), [("aswdir_s", 0, 0), ("x", 0, 0), ("x", 3, 0), ("ghi", 0, 8)]
)
def test_a_mean_since_the_issue_is_read_as_each_hours_own(tmp_path, name, published, first_running):
    table, lead = issues()
    hourly = pd.Series(900 * sun(pd.DatetimeIndex(table["time"])) * np.resize(WIND, len(table)) / 12)
    running = (hourly.groupby(table["issued"]).cumsum() / lead).where(table.index >= 48 * first_running, hourly)
    table["issued"] += pd.Timedelta(hours=published)
    plain, read = (with_weather(tmp_path, table.assign(**{name: one.round(3)})) for one in (hourly, running))
    np.testing.assert_allclose(read.covariates[name][5:], plain.covariates[name][5:], atol=0.05)


@pytest.mark.parametrize("name", ["wind_deg", "wind_bearing", "DD", "windBearing", "wind (°)"])
def test_a_wind_direction_turns_through_north(tmp_path, name):
    table, lead = issues(step=3)
    series = with_weather(tmp_path, table.assign(**{name: np.where(lead % 2, 350, 20)}))
    (key,) = series.angles
    assert np.cos(np.radians(series.covariates[key][2:200] - 5)).min() > np.cos(np.radians(15.1))


def test_a_day_of_the_month_and_a_temperature_are_no_angles(tmp_path):
    table = pd.DataFrame({"time": HOURS, "DD": HOURS.day, "temp_deg": WIND * 3, "wind_chill_deg": WIND * 3})
    series = with_weather(tmp_path, table)
    assert (series.angles, list(series.covariates)) == ([], ["temp_deg", "wind_chill_deg"])


@pytest.mark.parametrize(
    ("ahead", "is_refused"), [([], True), (["wind_previous_day1"], True), (["wind_previous_day2"], False)]
)
def test_previous_runs_count_only_where_every_origin_had_them(tmp_path, ahead, is_refused):
    table = pd.DataFrame({"time": HOURS, "wind_previous_day1 (m/s)": WIND, "wind_previous_day2 (m/s)": WIND})
    if is_refused:
        with pytest.raises(InputError, match="only columns of previous_day2 or older"):
            with_weather(tmp_path, table, features__known_ahead=ahead, **TOMORROW)
    else:
        assert ahead[0] in with_weather(tmp_path, table, features__known_ahead=ahead, **TOMORROW).covariates


@pytest.mark.parametrize(
    ("form", "late"),
    [("fc_%Y%m%d%H.csv", "0h"), ("%Y-%m-%dT%H%MZ.csv", "0h"), ("%Y-%m-%d.csv", "1439min"), (None, "0h")],
)
def test_a_folder_with_a_file_for_each_issue(tmp_path, form, late):
    table = issues()[0].assign(**{"wind (m/s)": WIND[:480]})
    (folder := tmp_path / "issues").mkdir()
    for number, (issued, rows) in enumerate(table.groupby("issued")):
        rows = rows.drop(columns="issued") if form else rows
        if number % 2:
            rows = rows.assign(**{"wind (km/h)": rows.pop("wind (m/s)") * 3.6})
        saved(folder, rows, issued.strftime(form or "%Y%m%d.csv"))
    expected = with_weather(tmp_path, table.assign(issued=table["issued"] + pd.Timedelta(late)))
    series = series_of(tmp_path / "meter.csv", data__weather=folder, data__stamps="end")
    assert series.versioned == ["wind (m/s)"]
    np.testing.assert_allclose(series.covariates["wind (m/s)"], expected.covariates["wind (m/s)"])


def test_another_sites_file_is_not_taken_for_a_folder_of_issues(tmp_path):
    (folder := tmp_path / "weather").mkdir()
    saved(folder, issues()[0].assign(wind=1), "other.csv")
    with pytest.raises(InputError, match=r"weather/meter\.csv"):
        series_of(saved(tmp_path, pd.DataFrame({"time": HOURS, "power": WIND})), data__weather=folder)


def kettle(days=4):
    """Every hour: 2,000 W for six minutes, logged every ten seconds, and then 100 W, logged twice."""
    seconds = np.append(np.arange(1200, 1560, 10), [1560, 2000])
    times = clock("2023-01-01", 24 * days).repeat(len(seconds)) + pd.to_timedelta(np.tile(seconds, 24 * days), "s")
    return pd.DataFrame({"time": times, "power_W": np.tile(np.where(seconds < 1560, 2000, 100), 24 * days)})


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_power_that_is_logged_when_it_changes_counts_by_time(tmp_path, stamps):
    table = kettle()
    silent = table["time"].between("2023-01-02 00:00", "2023-01-02 10:00")
    series = series_of(saved(tmp_path, table[~silent]), data__resample="1h", data__stamps=stamps)
    assert series.times[0].hour == 1 + (stamps == "end")
    expected = np.where((np.arange(95) >= 22) & (np.arange(95) <= 33), np.nan, 290)
    np.testing.assert_allclose(series.measured[: series.length], expected)
    assert series.readings.as_they_came[22] == pytest.approx(290)


@given(st.lists(st.tuples(st.integers(1, 3000), st.integers(1, 9)), min_size=8, max_size=40))
def test_held_means_equal_those_of_every_second(changes):
    lengths, values = np.array(changes).T
    power = pd.Series(values * 1.0, HOURS[0] + pd.to_timedelta(np.cumsum(lengths) - lengths, "s"))
    by_second = np.repeat(values, lengths)
    means = held_means(power, clock(HOURS[0], 2, f"{len(by_second)}s"), 3000)
    assert means["final"].item() == pytest.approx(by_second.mean())


def test_readings_that_were_lost_from_a_clock_are_not_held(tmp_path):
    times = clock("2023-01-01", 1200, "5min")
    table = pd.DataFrame({"time": times, "power_W": WIND[:1200]})[np.arange(1200) % 24 != 3]
    series = series_of(saved(tmp_path, table), data__resample="1h", data__stamps="start")
    assert np.isnan(series.measured[: series.length]).sum() == 49


def test_pv_that_is_logged_as_negative_is_forecast_as_if_it_were_not(tmp_path):
    output = (sun(HOURS) * (8 + WIND / 10)).round(2)[:500]
    results = []
    for sign in (1, -1):
        (folder := tmp_path / str(sign)).mkdir()
        path = saved(folder, pd.DataFrame({"time": HOURS[:500], "power": sign * output}))
        run = run_of(path, data__target="power", data__kind="pv")
        results.append(forecast(run, path, now="2023-01-20 11:00"))
    assert (results[1]["forecast"].item(), results[1]["status"].item()) == (results[0]["forecast"].item(), "ok")
    assert "logs its output as negative" in run.stored.warnings[0]
    with pytest.raises(InputError, match="has both signs"):
        series_of(saved(tmp_path, pd.DataFrame({"time": HOURS[:500], "power": 2 - output})), data__kind="pv")


@pytest.mark.parametrize(("yes", "no"), [(1, 0), ("true", "false"), ("x", "")])
def test_curtailed_hours_are_neither_learnt_nor_scored(tmp_path, yes, no):
    curtailed = (HOURS.day % 3 > 0) & (HOURS.hour >= 10) & (HOURS.hour <= 14)
    possible = 10 * sun(HOURS) * (1 + WIND / 100)
    table = pd.DataFrame(
        {"time": HOURS, "power": np.where(curtailed, 1, possible), "cut": np.where(curtailed, yes, no)}
    )
    path = saved(tmp_path, table)
    run = run_of(path, data__target="power", data__kind="pv", data__ignore="cut", **TOMORROW)
    rows = run.predictions("lightgbm:local").dropna(subset="actual")
    assert not rows["time"].isin(HOURS[curtailed]).any()
    assert (run.stored.layout.past_only, run.stored.sites["meter"].counts["ignored"]) == ([], curtailed.sum())
    table = forecast(run, path)
    assert (table["forecast"].max(), set(table["status"])) == (pytest.approx(10.7, abs=0.6), {"ok"})


@pytest.mark.parametrize(
    ("ignore", "stamps", "steps"),
    [
        ("2023-01-02", "start", range(24, 48)),
        ("2023-01-02/2023-01-03", "end", range(25, 73)),
        ("2023-01-02 10:30 to 2023-01-02 12:00; 2023-01-03T00:00Z/2023-01-03T01:00Z", "start", [34, 35, 49]),
    ],
)
def test_periods_are_left_out_by_the_local_clock(tmp_path, ignore, stamps, steps):
    path = saved(tmp_path, pd.DataFrame({"time": HOURS[:99], "power": WIND[:99]}))
    settings = {"data__timezone": "Europe/Berlin", "data__stamps": stamps}
    by_key = series_of(path, data__ignore=ignore, **settings)
    saved(tmp_path, f"site,file,ignore\nmeter,meter.csv,{ignore}\n", "sites.csv")
    for series in (by_key, series_of(path, **settings)):
        assert np.flatnonzero(np.isnan(series.measured[:99])).tolist() == list(steps)


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_one_marked_reading_leaves_out_its_longer_step(tmp_path, stamps):
    table = pd.DataFrame({"time": clock("2023-01-01", 99, "15min"), "power": WIND[:99], "cut": np.arange(99) == 8})
    series = series_of(saved(tmp_path, table), data__ignore="cut", data__resample="1h", data__stamps=stamps)
    assert series.times[: series.length][np.isnan(series.measured[: series.length])].hour.tolist() == [2]


@pytest.mark.parametrize(
    ("ignore", "told"), [("2023-02-30", "no period"), ("02.01.2023", "no period"), ("cut", "no column")]
)
def test_what_cannot_be_left_out_is_refused(tmp_path, ignore, told):
    with pytest.raises(InputError, match=told):
        series_of(saved(tmp_path, pd.DataFrame({"time": HOURS, "power": WIND})), data__ignore=ignore)
