import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pvlib.location import Location

from fl_energy import InputError, load_experiment
from fl_energy.data.quality.site_warnings import site_warnings
from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.catalog import Site
from fl_energy.data.weather.solar import Sun
from fl_energy.data.windows.windows import Windows, complete_runs, join_windows
from tests.fleet import edit_csv, prepared_sites, quick_experiment


def test_weather_joins_on_the_true_instant_and_never_from_the_future(tmp_path):
    (tmp_path / "m.csv").write_text("time,power\n2023-07-01 12:00,1\n2023-07-01 12:30,2\n2023-07-01 13:00,3\n")
    (tmp_path / "w.csv").write_text(
        "time,temp\n" + "".join(f"2023-07-01 {hour}:00,{hour}\n" for hour in (10, 11, 12, 13))
    )
    data = {"target": "power", "timezone": "Europe/Lisbon", "weather_timezone": "UTC"}
    site = Site(site="s", file=tmp_path / "m.csv", weather=tmp_path / "w.csv")
    assert list(load_series(site, load_experiment({"data": data})).covariates["temp"][:3]) == [11, 11, 12]


def test_short_gaps_are_filled_forward_and_no_window_spans_a_long_one(own_fleet):
    edit_csv(own_fleet / "site0.csv", lambda table: table.drop(index=[36, *range(60, 66)]))
    site = prepared_sites(quick_experiment(own_fleet))[1]["alder"]
    assert site.train.series[36, 0] == site.train.series[35, 0] > 0
    assert set(range(30, 75)) - set(site.train.origins) == {36, *range(59, 69)}


def test_periods_follow_each_other_and_share_no_target(fleet):
    site = prepared_sites(quick_experiment(fleet, split__train="10d", split__validation=0.25))[1]["alder"]
    spans = [(windows.origins[0] + 1, windows.origins[-1] + 2) for windows in (site.train, site.validation)]
    assert (spans, site.test.origins[0] + 1) == ([(4, 239), (240, 359)], 360)


def test_scaling_is_fitted_on_the_training_period(own_fleet):
    edit_csv(
        own_fleet / "site0.csv", lambda table: table.assign(power=table["power"] * np.where(table.index < 336, 1, 1.8))
    )
    target = prepared_sites(quick_experiment(own_fleet))[1]["alder"].train.series[:480, 0]
    assert (target[:336].min(), target[:336].max()) == (0, 1) and target.max() > 1.3


def test_useless_columns_are_no_covariates(own_fleet):
    for file in own_fleet.glob("site[0-9].csv"):
        edit_csv(
            file, lambda table: table.assign(watts=table["power"] * 1000, state="ok", one=1, Temp=np.sin(table.index))
        )
    edit_csv(own_fleet / "site0.csv", lambda table: table.assign(only_here=table.index % 5))
    layout, _ = prepared_sites(quick_experiment(own_fleet))
    assert layout.past_only == ["cloud", "temp"]


@pytest.mark.parametrize(("minutes", "centre"), [(30, -1), (0, 0), (-30, 1)])
def test_the_stamp_convention_is_found_from_the_sun(own_fleet, minutes, centre):
    edit_csv(own_fleet / "site0.csv", lambda table: table.assign(time=table["time"] + pd.Timedelta(minutes=minutes)))
    assert prepared_sites(quick_experiment(own_fleet))[1]["alder"].features.profile.centre == centre


def test_a_wrong_zone_is_warned_of_and_does_not_zero_real_output(fleet):
    site = prepared_sites(quick_experiment(fleet, data__timezone="Asia/Tokyo"))[1]["alder"]
    assert "produces while the sun is down" in site_warnings(site.features, site.split.train.stop)[0]
    assert (site.features.within_bounds(np.ones((len(site.test), 2, 1)), site.test.origins) > 0).all()


def test_clear_sky_is_the_mean_over_the_hour_that_ends_at_the_stamp():
    hours = pd.date_range("2023-06-21 01:00", periods=24, freq="h", tz="UTC")
    minutes = pd.date_range("2023-06-21 00:00:30", periods=1440, freq="min", tz="UTC")
    by_minute = Location(38.7, -9.1).get_clearsky(minutes, model="haurwitz")["ghi"].to_numpy()
    np.testing.assert_allclose(Sun(38.7, -9.1, hours).clear_sky(-1) * 1000, by_minute.reshape(24, 60).mean(1), atol=3)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda table: table[::2], "Site 'alder' has a reading every 2 h and site 'birch' every 1 h"),
        (
            lambda table: table.assign(power=table["power"].astype(str).mask(table.index == 7, "fault")),
            "row 9: 'fault'",
        ),
        (
            lambda table: table.assign(time=table["time"] + pd.to_timedelta((table.index % 20 == 7) * 25, "min")),
            "row 9: .* off",
        ),
    ],
)
def test_faults_in_a_series(own_fleet, change, expected):
    edit_csv(own_fleet / "site0.csv", change)
    with pytest.raises(InputError, match=expected):
        prepared_sites(quick_experiment(own_fleet))


def test_windows_by_hand():
    series = np.arange(30, dtype=np.float32).reshape(10, 3)
    windows = Windows(series, series[:, 0], np.array([2, 6]), window=2, horizon=3, ahead_width=1)
    past, ahead = windows.inputs(np.array([1]))
    assert past.tolist() == [[[15, 16, 17], [18, 19, 20]]]
    assert ahead.tolist() == [[[23], [26], [29]]]
    assert windows.targets(np.array([1])).tolist() == [[21, 24, 27]]
    assert windows.at(np.array([3])).series is series


def test_joined_windows_are_those_of_their_parts():
    parts = [
        Windows(np.random.default_rng(n).random((20, 3)), np.zeros(20), np.array([n, 12]), 3, 2, 1) for n in (2, 5)
    ]
    for position, joined in enumerate(join_windows(parts).inputs(slice(None))):
        np.testing.assert_array_equal(joined, np.concatenate([part.inputs(slice(None))[position] for part in parts]))


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 8))
def test_complete_runs(present, length):
    expected = [end >= length and all(present[end - length : end]) for end in range(1, len(present) + 1)]
    assert complete_runs(np.array(present), length).tolist() == expected
