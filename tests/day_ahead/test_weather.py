import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.data.features.history import history_columns
from fl_energy.data.series.clock import microseconds
from fl_energy.data.weather.archive import WeatherArchive
from fl_energy.data.weather.derived import derived_inputs, wind_pairs
from tests.day_ahead.farms import FARMS, morning_experiment
from tests.files import clock, saved, series_of
from tests.fleet import prepared_sites

START = pd.Timestamp("2023-01-01")


def known(tmp_path, issues, origin, hours, **settings):
    """`issues` has rows of the issue's hour, the lead and the value."""
    readings = saved(tmp_path, pd.DataFrame({"time": clock(START, 24 * 40), "power": np.arange(24 * 40) % 2}))
    table = pd.DataFrame(issues, columns=["issued", "lead", "wind"])
    table["issued"] = START + pd.to_timedelta(table["issued"], "h")
    series = series_of(readings, data__weather=saved(tmp_path, table, "weather.csv"), **settings)
    at = [microseconds(START + pd.to_timedelta(offsets, "h")) for offsets in ([origin], hours)]
    return series.archives["wind"].known(*at).tolist()


TWO_ISSUES = [(0, lead, 100 + lead) for lead in range(1, 13)] + [(6, 1, 201), (6, 2, None), (6, 3, 203)]


@pytest.mark.parametrize(
    ("origin", "delay", "expected"),
    [(5, None, [107, 108, 109, 110]), (6, None, [201, 108, 203, 110]), (6, "1min", [107, 108, 109, 110])],
)
def test_an_origin_takes_the_newest_issue_that_has_arrived_and_an_older_where_that_is_blank(
    tmp_path, origin, delay, expected
):
    assert known(tmp_path, TWO_ISSUES, origin, [7, 8, 9, 10], data__weather_delay=delay) == expected


def test_coarse_leads_are_interpolated_within_an_issue_and_never_towards_the_next(tmp_path):
    issues = [(0, 3, 30), (0, 6, 60), (6, 3, 900), (6, 6, 600)]
    np.testing.assert_array_equal(known(tmp_path, issues, 0, [2, 3, 4, 6, 7]), [np.nan, 30, 40, 60, np.nan])


def test_fine_leads_are_averaged(tmp_path):
    issues = [(hour, lead / 2, lead**2 % 11) for hour in (0, 12) for lead in range(1, 5)]
    assert known(tmp_path, issues, 0, [1, 2]) == [2.5, 7]


def test_totals_since_the_issue_become_rates(tmp_path):
    issues = [(hour, lead, lead**2) for hour in range(0, 240, 12) for lead in range(1, 7)]
    assert known(tmp_path, issues, 12, [13, 14, 15, 16]) == [1, 3, 5, 7]


def test_totals_since_midnight_become_rates_even_where_the_restart_is_no_fall(tmp_path):
    rain = np.random.default_rng(0).integers(0, 9, (30, 24)) * (np.arange(30) % 3 > 0)[:, None]
    table = pd.DataFrame({"time": clock("2023-01-01 01:00", rain.size), "power": np.arange(rain.size) % 2})
    path = saved(tmp_path, table.assign(tp=rain.cumsum(axis=1).ravel()))
    series = series_of(path, features__known_ahead="tp", horizon=24)
    np.testing.assert_array_equal(series.covariates["tp"][: rain.size], rain.ravel())


@given(data=st.data(), versions=st.integers(1, 6))
def test_the_lookup_equals_a_search_through_all_issues(data, versions):
    times = st.lists(st.integers(0, 12), min_size=versions, max_size=versions)
    available, first = np.sort(data.draw(times)), np.array(data.draw(times))
    values = np.arange(versions * 4.0).reshape(versions, 4)
    values.flat[data.draw(st.lists(st.integers(0, values.size - 1)))] = np.nan
    origins, stamps = np.mgrid[-1:14, -1:18]
    expected = np.full(origins.shape, np.nan)
    for (version, step), value in np.ndenumerate(values):
        expected[(origins >= available[version]) & (stamps == first[version] + step) & ~np.isnan(value)] = value
    np.testing.assert_array_equal(WeatherArchive(available, first, 1, values).known(origins, stamps), expected)


def test_speed_direction_shear_and_clear_sky_ratio():
    weather = {"U100": 6, "V100": -8, "U10": 3, "V10": 4, "ssrd": 300, "humidity": 70}
    found = derived_inputs({name: np.array(value) for name, value in weather.items()}, {"ssrd": np.array(0.6)})
    assert found == pytest.approx(
        {
            "speed (U10, V10)": 5,
            "direction (U10)": 0.6,
            "direction (V10)": 0.8,
            "speed (U100, V100)": 10,
            "direction (U100)": 0.6,
            "direction (V100)": -0.8,
            "shear (U10, U100)": np.log(2),
            "clear sky (ssrd)": 0.6,
            "clear-sky ratio (ssrd)": 500,
        }
    )
    names = ["wind_u_80m", "wind_v_80m", "10u", "10v", "uv_index", "humidity", "u"]
    assert wind_pairs(names) == [("10u", "10v"), ("wind_u_80m", "wind_v_80m")]


def test_a_window_holds_the_issue_of_its_morning_and_the_readings_that_had_arrived(farms):
    layout, sites = prepared_sites(morning_experiment(farms))
    site = sites["east"]
    profile, (past, ahead) = site.features.profile, site.test.inputs(slice(0, 1))
    readings = pd.read_csv(farms / "east.csv", index_col="time")["power"]
    weather = pd.read_csv(farms / "weather" / "east.csv").set_index(["issued", "lead"])
    assert site.features.timing(site.test.origins).issued[0] == pd.Timestamp("2023-02-27 09:00Z")
    np.testing.assert_allclose(
        profile.target.unscale(past[0, :, 0]), readings["2023-02-27 05":"2023-02-27 08"], atol=1e-6
    )
    (u,) = layout.ahead_columns(["u"])
    # 28 February in Berlin ends at 00:00 to 23:00 UTC.
    expected = weather.loc["2023-02-27 00:00:00+00:00"].loc[24:47, "u"]
    np.testing.assert_allclose(profile.covariates["u"].unscale(ahead[0, :24, u]), expected, atol=1e-4)


def test_history_follows_the_wall_clock_and_stops_at_the_newest_reading(tmp_path):
    times = pd.date_range("2023-03-01", "2023-04-05", freq="h", tz="Europe/Berlin")
    values = 100.0 * times.day_of_year + times.hour
    series = series_of(
        saved(tmp_path, pd.DataFrame({"time": times, "power": values})),
        data__timezone="Europe/Berlin",
        data__quantities={"power": "power"},
    )
    newest, target = (times.get_loc(time) for time in ("2023-03-26 08:00", "2023-03-27 18:00"))
    columns = history_columns(series.measured, series, np.array([target]), np.array([newest]), 0.0)
    three_days, _, _, latest, before, week, _, eight_hours, *_ = np.concatenate(columns)
    # Day 85 is 26 March, whose evening had not come.
    assert (latest, before, week) == (8418, 8318, 7918)
    assert three_days == pytest.approx(np.average(8418 - 100 * np.arange(25), weights=np.exp(-np.arange(25) / 3)))
    assert eight_hours == pytest.approx(values[newest - 7 : newest + 1].to_numpy().mean())


@pytest.mark.parametrize("at_night", [0, 0.2])
def test_without_coordinates_the_radiation_tells_each_seasons_night_unless_the_site_produces_then(tmp_path, at_night):
    times = clock("2022-01-01", 24 * 420)
    # The sun is up from about 04:00 in summer, and from 08:00 in winter.
    sun = np.maximum(-np.cos(times.hour / 12 * np.pi) - 0.55 * np.cos(times.day_of_year / 365 * 2 * np.pi), 0)
    ghi = 600 * sun * np.random.default_rng(0).uniform(0.5, 1, len(times))
    power = at_night + ghi / 1000 * np.random.default_rng(1).uniform(0.7, 1, len(times))
    path = saved(tmp_path, pd.DataFrame({"time": times, "power": power, "ghi": ghi}))
    data = {"path": path, "target": "power", "kind": "pv"}
    settings = {"split": {"train": "370d", "validation": "10d"}, "features__known_ahead": "ghi", "quantiles": 3}
    experiment = morning_experiment(path, **settings).model_dump() | {"data": data, "methods": ["ffnn:local"]}
    rows = fl_energy.run(experiment | {"out": tmp_path / "run"}, quiet=True).predictions("ffnn:local")
    highest = rows.groupby(rows["time"].dt.hour)["q0.75"].max()
    assert highest[12] > 0 and (highest[6] == 0) == (at_night == 0)


def test_inspect_reads_weather_with_every_issue(farms):
    found = fl_energy.inspect(experiment=morning_experiment(farms))
    assert list(found.sites.index) == list(FARMS) and not found.unusable
    assert "issue" in " ".join(found.read_as["east"])


def test_a_weather_delay_needs_issue_times(tmp_path):
    readings = saved(tmp_path, pd.DataFrame({"time": clock(START, 50), "power": np.arange(50) % 7}))
    with pytest.raises(InputError, match="does not say when its weather was issued"):
        series_of(readings, data__weather_delay="6h")
