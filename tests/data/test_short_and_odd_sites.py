"""End stamps, few days, absurd sizes, and a meter that flickers at night."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.config.loading import as_stored
from tests.files import clock, saved, series_of
from tests.fleet import prepared_sites, quick_experiment, quick_run

TOMORROW = {"issue": "10:00", "deliver": "tomorrow", "horizon": 1, "window": 24, "split__by": "calendar"}
TREES = {"methods": ["lightgbm:local"], "data__kind": "load"}


def meter(folder, times, power=None):
    power = np.random.default_rng(0).uniform(1, 2, len(times)) if power is None else power
    return saved(folder, pd.DataFrame({"time": times, "power": power}))


def flagged_stamps(experiment):
    """Those with the holiday flag, and those whose weekday is a Monday."""
    (site,) = prepared_sites(experiment)[1].values()
    stamps, columns = site.features.series.local_times().tz_localize(None), site.features.windows.series
    return stamps[columns[:, -1] == 1], stamps[columns[:, -2] > 0.999]


@pytest.mark.parametrize(("stamps", "first"), [("end", "01:00"), ("start", "00:00")])
def test_a_holiday_and_a_weekday_are_those_of_the_interval(tmp_path, stamps, first):
    features = {"features__holidays": "PT", "features__calendar": ["weekday"], "data__timezone": "Europe/Lisbon"}
    file = meter(tmp_path, clock("2023-06-12 02:00", 24 * 70))
    experiment = quick_experiment(file, data__stamps=stamps, data__kind="load", **features)
    holiday, monday = flagged_stamps(experiment)
    assert holiday.tolist() == clock(f"2023-08-15 {first}", 24).tolist()
    assert monday[monday >= "2023-06-18"][:24].tolist() == clock(f"2023-06-19 {first}", 24).tolist()

    stored = experiment.model_dump()
    del stored["features"]["day_of"]
    assert flagged_stamps(fl_energy.load_experiment(as_stored(stored)))[0][0] == pd.Timestamp("2023-08-15")


@pytest.mark.parametrize("days", [14, 21])
def test_a_few_weeks_are_enough_for_a_day_ahead(tmp_path, days):
    run = quick_run(meter(tmp_path, clock("2023-03-01", 24 * days)), tmp_path / "run", **TOMORROW | TREES)
    assert run.record["sites"]["meter"]["windows"]["validation"] >= 1


@pytest.mark.parametrize("changes", [{"split__by": "site"}, {"split__validation": "1d"}, {"split__train": "2d"}])
def test_the_advice_on_short_periods_works(tmp_path, changes):
    file = meter(tmp_path, clock("2023-03-01", 24 * 21))
    with pytest.raises(InputError, match="is too short") as error:
        quick_run(file, tmp_path / "refused", **TOMORROW | TREES | changes)
    train, validation = re.search(r"split.train (\w+) split.validation=(\w+)", str(error.value)).groups()
    advised = {"split__train": train, "split__validation": validation}
    assert quick_run(file, tmp_path / "run", **TOMORROW | TREES | changes | advised).status == "complete"


def test_the_days_that_are_asked_for_are_enough(tmp_path):
    with pytest.raises(InputError, match="Give at least 10 days"):
        quick_run(meter(tmp_path, clock("2023-03-01", 24 * 5)), tmp_path / "refused", **TOMORROW | TREES)
    periods = {"split__train": "4d", "split__validation": "3d"}
    quick_run(meter(tmp_path, clock("2023-03-01", 24 * 10)), tmp_path / "run", **TOMORROW | TREES | periods)


@pytest.mark.parametrize("key", ["horizon", "window", "quantiles"])
def test_an_absurd_number_is_refused_before_any_file_is_read(key):
    with pytest.raises(InputError, match=f"{key} is 1000000000"):
        fl_energy.load_experiment({}, {key: 10**9})


@pytest.mark.parametrize(
    "key",
    ["delay", "data.weather_delay", "data.resample", "data.step", "split.train", "split.validation", "split.refit"],
)
def test_an_absurd_duration_is_refused_before_any_file_is_read(key):
    with pytest.raises(InputError, match=f"{key} is '9999999w': expected a duration of at most"):
        fl_energy.load_experiment({}, {key: "9999999w"})


def test_any_gap_may_be_filled(tmp_path):
    table = pd.DataFrame({"time": clock("2023-03-01", 48), "power": np.arange(48), "wind": [3, 4] + [np.nan] * 46})
    series = series_of(saved(tmp_path, table), cleaning__max_gap=10**12, features__covariates=["wind"])
    assert series.covariates["wind"][47] == 4


def night_forecasts(file, folder, **settings):
    run = quick_run(file, folder / "run", methods=["ffnn:local"], quantiles=[0.1, 0.9], data__timezone=None, **settings)
    rows = run.predictions("ffnn:local")
    assert not run.stored.warnings and rows["forecast"].max() > 0.1
    return rows.loc[~rows["time"].dt.hour.between(4, 20), ["forecast", "q0.9"]]


@pytest.mark.parametrize("peak", [0.5, 0.2])
def test_a_meter_that_flickers_at_night_is_forecast_as_zero(tmp_path, peak):
    times, rng = clock("2023-03-01", 48 * 30, "30min"), np.random.default_rng(0)
    sun = np.clip(np.sin((times.hour + times.minute / 60 - 6) / 12 * np.pi).to_numpy(), 0, None)
    ticks = np.round(peak * sun * rng.uniform(0.6, 1, len(times)) / 0.006) + (rng.random(len(times)) < 0.04)
    assert not night_forecasts(meter(tmp_path, times, ticks * 0.006), tmp_path).any(axis=None)


def test_a_real_meter_that_flickers_is_forecast_as_zero(tmp_path):
    file = Path(os.environ.get("FL_ENERGY_DATA", "absent")) / "ausgrid" / "customer_106.csv.gz"
    if not file.exists():
        pytest.skip("needs FL_ENERGY_DATA")
    first_days = saved(tmp_path, pd.read_csv(file, nrows=90 * 48))
    assert not night_forecasts(first_days, tmp_path, data__target="pv_kwh").any(axis=None)
