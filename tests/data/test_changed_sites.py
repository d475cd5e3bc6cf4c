"""Sites whose readings change, or mislead, within a run."""

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from tests.files import clock, read, saved, series_of
from tests.fleet import quick_run

TIMES = clock("2023-03-01", 24 * 40)
SUN = np.clip(np.sin((TIMES.hour.to_numpy() - 6) / 12 * np.pi), 0, None)
NOISE = np.random.default_rng(0).uniform(0.8, 1.2, len(TIMES))


def run_on(folder, power, **settings):
    file = saved(folder, pd.DataFrame({"time": TIMES, "power": power.round(5)}))
    return quick_run(file, folder / "run", **{"methods": ["ffnn:local"]} | settings)


@pytest.mark.parametrize("swap", [100, 900])
def test_a_counters_jump_is_no_reading(tmp_path, swap):
    counter = np.cumsum(NOISE) + 40_000 * (np.arange(len(TIMES)) >= swap)
    series = series_of(
        saved(tmp_path, pd.DataFrame({"time": TIMES, "power": counter})), data__quantities={"power": "counter"}
    )
    expected = pd.Series(NOISE, TIMES).mask(TIMES[swap] == TIMES)[1:]
    np.testing.assert_allclose(series.measured[: series.length], expected)
    run = run_on(tmp_path, counter, data__kind="load", data__quantities={"power": "counter"})
    assert "jumps of its counter, as at a meter swap: 1" in run.stored.warnings[0]


def test_a_spike_in_training_is_named(tmp_path):
    run = run_on(tmp_path, np.where(np.arange(len(TIMES)) == 50, 65535, NOISE), data__kind="load")
    assert "far above all others on 2023-03-03" in run.stored.warnings[0]


def test_a_house_that_gets_panels_is_forecast_below_zero_from_then_on(tmp_path):
    power = NOISE + SUN - 4 * SUN * (TIMES >= "2023-04-05")
    run = run_on(tmp_path, power, data__kind="load", methods=["lightgbm:local"], quantiles=[0.1, 0.9])
    assert "below zero from 2023-04-05 on" in run.stored.warnings[0]
    rows = run.predictions("lightgbm:local")
    assert rows.loc[rows["origin"] < "2023-04-05 00:00Z", "q0.1"].min() >= 0 and rows["forecast"].min() < -1
    night = pd.Timestamp("2023-04-08 12:00Z")
    fresh = fl_energy.forecast(run, tmp_path / "meter.csv", "lightgbm:local", now=night)
    assert fresh["forecast"].tolist() == pytest.approx(rows.loc[rows["origin"] == night, "forecast"].tolist())
    assert set(fresh["status"]) == {"out-of-range-kept"}


def test_pv_without_coordinates_is_zero_at_night_and_not_on_a_summer_evening(tmp_path, caplog):
    run = run_on(tmp_path, 5 * SUN * NOISE, quantiles=[0.1, 0.9])
    rows = run.predictions("ffnn:local")
    assert not rows.loc[~rows["time"].dt.hour.between(5, 19), ["forecast", "q0.9"]].any(axis=None)
    summer = pd.DataFrame({"time": clock("2023-06-21 12:00", 8), "power": np.linspace(5, 3, 8)})
    assert fl_energy.forecast(run, summer, "ffnn:local")["q0.9"][0] > 0
    night = summer.assign(time=clock("2023-06-21 17:00", 8))
    assert fl_energy.forecast(run, night.assign(power=[2, 1, 0, 0, 0, 0, 0, 0]), "ffnn:local")["q0.9"][0] == 0
    # As with a battery behind the meter.
    assert "at hours that were night" not in caplog.text
    lit = fl_energy.forecast(run, night, "ffnn:local", weather=tmp_path / "none.csv")
    assert lit["q0.9"][0] > 0 and "at hours that were night" in caplog.text and "--weather has no effect" in caplog.text
    shifted = night.assign(power=[0, 0, 0, 1, 3, 5, 6, 7])
    assert set(fl_energy.forecast(run, shifted, "ffnn:local")["status"]) == {"out-of-range-kept"}


def test_a_meter_that_reads_almost_zero_in_training_neither_swamps_the_mean_nor_blames_the_zone(own_fleet, tmp_path):
    table, catalog = pd.read_csv(own_fleet / "site0.csv"), pd.read_csv(own_fleet / "sites.csv")
    table.assign(power=table["power"].mask(table.index < 350, 0.01 * NOISE[: len(table)])).to_csv(
        own_fleet / "site0.csv", index=False
    )
    catalog.drop(columns="capacity").to_csv(own_fleet / "sites.csv", index=False)
    run = quick_run(own_fleet, tmp_path / "run", methods=["lightgbm:local"])
    (warning,) = (text for text in run.stored.warnings if "alder" in text)
    assert "reads almost nothing in training" in warning and run.metrics["nrmse"].max() < 1
    assert run.record["sites"]["alder"]["normalised_by"] == "later readings"


def test_a_site_without_weather_is_named_with_the_way_to_keep_it(own_fleet, tmp_path):
    catalog = pd.read_csv(own_fleet / "sites.csv")
    catalog.assign(weather=catalog["weather"].mask(catalog["site"] == "birch")).to_csv(
        own_fleet / "sites.csv", index=False
    )
    warning = quick_run(own_fleet, tmp_path / "run", methods=["ffnn:local"]).stored.warnings[0]
    assert "'cloud'" in warning and "'birch'" in warning and "--exclude" in warning


@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("stamped", ["start", "end"])
def test_a_file_may_begin_or_end_within_the_repeated_hour(tmp_path, step, stamped):
    times = pd.date_range("2023-10-28 20:00", "2023-10-29 06:00", freq=step, tz="UTC", unit="us")
    shift = pd.Timedelta(seconds=int(stamped == "end"))
    wall = (times - shift).tz_convert("Europe/Zurich").tz_localize(None) + shift
    table = pd.DataFrame({"time": wall, "power": np.arange(len(times))})
    for cut in np.flatnonzero((times >= "2023-10-29 00:00Z") & (times <= "2023-10-29 02:00Z")):
        for part in (slice(cut + 1), slice(cut, None)):
            assert read(saved(tmp_path, table[part]), timezone="Europe/Zurich").index.tolist() == times[part].tolist()


def test_catboost_with_nothing_to_split_on_forecasts_the_mean(tmp_path):
    options = {"window": 0, "horizon": 1, "features__calendar": [], "data__kind": "load"}
    rows = run_on(tmp_path, NOISE, methods=["catboost:local"], **options).predictions("catboost:local")
    assert rows["forecast"].to_numpy() == pytest.approx(1, abs=0.02)


def test_errors_speak_of_frames_and_offer_no_empty_choice(tmp_path):
    frame, settings = pd.DataFrame({"time": TIMES, "other": NOISE}), {"data": {"target": "power"}, "runtime": "inline"}
    with pytest.raises(InputError, match=r"^The frame of 'mill' has no column 'power'"):
        fl_energy.run(settings, {"out": tmp_path / "run"}, data={"mill": frame}, quiet=True)
    with pytest.raises(InputError, match=r"^The frame has no column 'power'"):
        fl_energy.inspect(frame, experiment=settings)
    with pytest.raises(InputError) as error:
        read(saved(tmp_path, frame[["time"]]))
    assert "one of ." not in str(error.value)


@pytest.mark.parametrize("hours", [len(TIMES), 24 * 36 + 2], ids=["in the run", "as the run ends"])
def test_a_flat_line_lifts_the_night_only_until_it_is_recognised(tmp_path, caplog, hours):
    stuck = (TIMES >= "2023-04-05 22:00") & (TIMES < "2023-04-07 07:00")
    table = pd.DataFrame({"time": TIMES, "power": np.where(stuck, 0.3, 5 * SUN * NOISE)})
    run = quick_run(saved(tmp_path, table[:hours]), tmp_path / "run", methods=["ffnn:local"], quantiles=[0.1, 0.9])
    caplog.clear()
    score = fl_energy.score(run, table, "ffnn:local", since="2023-04-05")
    rows = score.predictions[score.predictions["time"].dt.hour.isin([22, 23, 0, 1, 2])]
    # The third reading at night is that of midnight, and the sixth equal one makes a flat line.
    lifted = rows.loc[rows["q0.9"] > 0, "origin"].unique()
    assert list(lifted) == list(pd.date_range("2023-04-06", periods=2, freq="h", tz="UTC"))
    for origin in (lifted[0], pd.Timestamp("2023-04-09 00:00Z")):
        caplog.clear()
        then = fl_energy.forecast(run, table[origin.tz_localize(None) >= TIMES], "ffnn:local")
        assert then["q0.9"].tolist() == pytest.approx(rows.loc[rows["origin"] == origin, "q0.9"].tolist(), rel=1e-5)
    assert "were night" not in caplog.text + str(score.warnings)
