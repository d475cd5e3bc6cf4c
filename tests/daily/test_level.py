"""Sites that grow or shrink for good. The right forecast is that of the unchanged site, times the factor."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
import torch

import fl_energy
from fl_energy import InputError
from fl_energy.config.loading import as_stored
from tests.files import clock
from tests.fleet import prepared_sites, quick_experiment, quick_run
from tests.marks import by_hand

TIMES = clock("2023-03-01", 24 * 130)
DAYS, HOURS = np.arange(len(TIMES)) // 24, TIMES.hour.to_numpy()
_rng = np.random.default_rng(3)
LOAD = (2 + np.sin(HOURS / 24 * 2 * np.pi)) * np.where(TIMES.day_of_week < 5, 1, 0.7) * _rng.normal(1, 0.05, len(TIMES))
SKY = np.minimum(_rng.uniform(0.3, 1.4, 130), 1)[DAYS]
PLANT = 9 * SKY * np.clip(np.sin((HOURS - 6) / 12 * np.pi), 0, None) * _rng.normal(1, 0.01, len(TIMES))

TREES = "lightgbm:local"
PERIODS = {"split__train": "42d", "split__validation": "14d", "window": 24, "horizon": 1, "methods": [TREES]}
TOMORROW = {"issue": "10:00", "deliver": "tomorrow"}
OF_LOAD = PERIODS | {"data__kind": "load"}
ENOUGH_TREES = {"models__lightgbm": {"trees": 60, "candidates": 1, "folds": 1, "grid": {"trees": [60]}}}


def day(number, hour=0):
    return TIMES[24 * number + hour].tz_localize("UTC")


def site(folder, power, factor=1, since=0, days=slice(0, 130), capacity=None):
    folder.mkdir()
    table = pd.DataFrame({"time": TIMES, "power": power * np.where(since <= DAYS, factor, 1), "sky": SKY})
    table[24 * days.start : 24 * days.stop].to_csv(folder / "mill.csv", index=False)
    pd.DataFrame([{"site": "mill", "file": "mill.csv", "capacity": capacity}]).to_csv(folder / "sites.csv", index=False)
    return folder


def numbers(rows):
    return rows.filter(regex="^(forecast|q0)").to_numpy()


def factors_by_day(folder, **settings):
    """What each midnight's forecast is multiplied by."""
    (prepared,) = prepared_sites(quick_experiment(folder, **settings))[1].values()
    features = prepared.features
    levels = pd.Series(features.level_at(features.windows.origins), features.timetable.newest)
    return levels[levels.index % 24 == 23].set_axis(range(1, 1 + sum(levels.index % 24 == 23)))


@pytest.mark.parametrize(
    ("factor", "since", "settings"),
    [
        (2.2, 44, TOMORROW | {"methods": ["leadwise:finetune", TREES, "ensemble"]}),
        (2.2, 70, {"methods": ["ffnn:pooled", TREES]}),
        (0.5, 70, TOMORROW),
    ],
    ids=["in validation", "next hour", "fall"],
)
def test_a_backtest_follows_a_load(tmp_path, factor, since, settings):
    settings = OF_LOAD | {"quantiles": [0.1, 0.9], "features__covariates": []} | settings
    plain = quick_run(site(tmp_path / "a", LOAD), tmp_path / "plain", **settings)
    run = quick_run(site(tmp_path / "b", LOAD, factor, since), tmp_path / "run", **settings)
    assert not plain.stored.warnings
    told = re.search(f"'mill' changes its level: times (.*) from {day(since).date()} on", run.stored.warnings[0])
    assert float(told[1]) == pytest.approx(factor, rel=0.03)
    for label in settings["methods"]:
        expected, rows = (one.predictions(label).loc[lambda rows: rows["origin"] >= day(82)] for one in (plain, run))
        np.testing.assert_allclose(numbers(rows).mean(axis=0), factor * numbers(expected).mean(axis=0), rtol=0.04)


def test_the_factor_is_one_until_four_days_have_shown_a_rise(tmp_path):
    factors = factors_by_day(site(tmp_path / "a", LOAD, 2.2, 70), **OF_LOAD)
    assert (factors.loc[:73] == 1).all() and factors.loc[74:].to_numpy() == pytest.approx(2.2, rel=0.03)


def test_the_factor_rests_on_no_later_reading(tmp_path):
    whole = factors_by_day(site(tmp_path / "a", LOAD, 2.2, 70), **OF_LOAD)
    other = factors_by_day(site(tmp_path / "b", LOAD * np.where(DAYS < 77, 1, 0.2), 2.2, 70), **OF_LOAD)
    assert whole.loc[:77].equals(other.loc[:77]) and not whole.equals(other)


@pytest.mark.parametrize(
    ("power", "kind"),
    [
        (LOAD * np.where((DAYS >= 70) & (DAYS < 90), 0, 1), "load"),
        (LOAD * np.where((DAYS >= 70) & (DAYS < 79), 0.4, 1), "load"),
        (np.where((DAYS >= 70) & (DAYS < 91), 0.7 + LOAD / 50, LOAD), "load"),
        (LOAD * np.where((DAYS >= 70) & (DAYS < 77), 1.3, 1), "load"),
        (LOAD * np.where((DAYS >= 70) & (DAYS < 73), 3, 1), "load"),
        (LOAD * (1 + 0.3 * np.sin(DAYS / 365 * 2 * np.pi)), "load"),
        (PLANT * np.where((DAYS >= 70) & (DAYS < 84), 0.2 + DAYS % 7 / 15, 1), "pv"),
        (PLANT * (1 + DAYS / 200), "pv"),
    ],
    ids=["outage", "holiday", "empty home", "cold week", "heat wave", "season", "dull weeks", "spring"],
)
def test_what_passes_is_no_change(tmp_path, power, kind):
    assert (factors_by_day(site(tmp_path / "a", power), **PERIODS | {"data__kind": kind}) == 1).all()


def test_a_change_that_ends_is_undone(tmp_path):
    factors = factors_by_day(site(tmp_path / "a", LOAD * np.where((DAYS >= 70) & (DAYS < 84), 2.2, 1)), **OF_LOAD)
    assert factors.index[factors != 1].tolist() == list(range(74, 86))


def test_training_before_a_change_is_brought_to_the_later_level(tmp_path):
    (prepared,) = prepared_sites(
        quick_experiment(site(tmp_path / "a", LOAD, 2.2, 60), **OF_LOAD | {"split__train": "80d"})
    )[1].values()
    targets = prepared.features.profile.target.unscale(prepared.train.targets(slice(None))[:, 0])
    np.testing.assert_allclose(targets, 2.2 * LOAD[24 : 24 * 80], rtol=0.03)
    assert (prepared.features.level_at(prepared.test.origins) == 1).all()


def test_a_stored_run_does_not_begin_to_follow(tmp_path):
    stored = quick_experiment(site(tmp_path / "a", LOAD, 2.2, 70), **OF_LOAD).model_dump()
    del stored["features"]["level"]
    (prepared,) = prepared_sites(fl_energy.load_experiment(as_stored(stored)))[1].values()
    assert (prepared.features.level_at(prepared.test.origins) == 1).all()


def test_a_discreet_run_sends_the_day_and_no_factor(tmp_path):
    run = quick_run(site(tmp_path / "a", LOAD, 2.2, 70), tmp_path / "run", discreet=True, **OF_LOAD)
    assert "changes its level: up from 2023-05-10 on." in run.stored.warnings[0]


def test_lightning_gets_readings_back_at_their_level(tmp_path):
    run = quick_run(site(tmp_path / "a", LOAD, 2.2, 70), tmp_path / "run", **OF_LOAD)
    module = run.datamodule("mill")
    targets = torch.cat([batch[2] for batch in module.test_dataloader()])
    np.testing.assert_allclose(module.unscale(targets), run.predictions(TREES)[["actual"]], rtol=1e-4)
    with pytest.raises(InputError, match="changes its level"):
        module.unscale(targets[:5])


@pytest.mark.parametrize("timing", [{}, TOMORROW], ids=["next hour", "tomorrow"])
def test_a_morning_has_the_backtests_number_and_says_why(tmp_path, caplog, timing):
    settings = OF_LOAD | timing | {"quantiles": [0.1, 0.9]}
    backtest = quick_run(site(tmp_path / "all", LOAD, 2.2, 70), tmp_path / "backtest", **settings)
    earlier = quick_run(site(tmp_path / "early", LOAD, days=slice(0, 62)), tmp_path / "run", **settings)
    rows = backtest.predictions(TREES)
    for number in (73, 74, 80, 125):
        fresh, now = site(tmp_path / str(number), LOAD, 2.2, 70, slice(number - 65, number + 1)), day(number, 10)
        for run in (backtest, earlier):
            caplog.clear()
            with caplog.at_level(logging.WARNING):
                forecast = fl_energy.forecast(run, fresh, TREES, now=now)
            np.testing.assert_allclose(numbers(forecast), numbers(rows[rows["origin"] == now]), rtol=1e-5)
            assert set(forecast["status"]) == {"ok" if number > 73 else "out-of-range-kept"}
            assert ("times 2.2 from 2023-05-10 on" in caplog.text) == (number > 73)
    fl_energy.forecast(earlier, site(tmp_path / "few", LOAD, days=slice(120, 122)), TREES)
    assert "too few recent readings to show a change" in caplog.text


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    settings = PERIODS | TOMORROW | ENOUGH_TREES | {"features__known_ahead": ["sky"]}
    return quick_run(site(folder / "data", PLANT, days=slice(0, 62), capacity=10), folder / "run", **settings)


def forecast_over_actual(run, data, since):
    rows = fl_energy.score(run, data, TREES).predictions
    rows = rows[(rows["method"] == TREES) & (rows["origin"] >= day(since))]
    return rows["forecast"].sum() / rows["actual"].sum()


@pytest.mark.parametrize(("factor", "capacity"), [(4 / 3, 40 / 3), *by_hand((4 / 3, 10), (0.75, 7.5))])
def test_a_plant_is_followed_through_two_updates(plant, tmp_path, factor, capacity):
    whole, run = site(tmp_path / "all", PLANT, factor, 70, capacity=capacity), plant
    assert forecast_over_actual(run, whole, 80) == pytest.approx(1, abs=0.05)
    for start, stop in ((40, 84), (80, 110)):
        fresh = site(tmp_path / str(stop), PLANT, factor, 70, slice(start, stop), capacity)
        run = fl_energy.update(run, fresh, out=tmp_path / f"update-{stop}", quiet=True)
        assert any(f"changes its level: times {factor:.2g}" in text for text in run.stored.warnings)
        assert forecast_over_actual(run, whole, stop) == pytest.approx(1, abs=0.05)
    sunny = 111 + int(np.argmax(SKY[24 * 112 :: 24]))
    morning = site(tmp_path / "morning", PLANT, factor, 70, slice(sunny - 2, sunny + 2), capacity)
    forecast = fl_energy.forecast(run, morning, TREES, now=day(sunny, 10), strict=True)
    assert forecast["forecast"].max() == pytest.approx(9 * factor, rel=0.07)


def test_a_new_capacity_that_the_readings_do_not_show_is_not_ok_and_moves_no_forecast(plant, tmp_path):
    same, corrected = (site(tmp_path / str(capacity), PLANT, capacity=capacity) for capacity in (10, 13))
    expected, forecast = (fl_energy.forecast(plant, data, TREES, now=day(90, 10)) for data in (same, corrected))
    assert forecast["forecast"].equals(expected["forecast"]) and set(forecast["status"]) == {"new-capacity-kept"}
    newer = site(tmp_path / "newer", PLANT, days=slice(0, 90), capacity=13)
    run = fl_energy.update(plant, newer, out=tmp_path / "update", quiet=True)
    assert any("1.3 times its former capacity" in text for text in run.stored.warnings)
    assert set(fl_energy.forecast(run, corrected, TREES, now=day(110, 10))["status"]) == {"ok"}


@pytest.mark.parametrize("fault", ["stuck", "spikes"])
def test_a_plants_faulty_meter_is_no_change(tmp_path, fault):
    hours = np.arange(len(TIMES))
    faulty = (
        (hours >= 24 * 70 + 11) & (hours < 24 * 73 + 14) if fault == "stuck" else (DAYS // 4 == 18) & (HOURS // 2 == 6)
    )
    assert (factors_by_day(site(tmp_path / "a", np.where(faulty, 17, PLANT)), **PERIODS) == 1).all()


def test_dull_weeks_after_a_lower_capacity_are_no_fall(plant, tmp_path):
    dull = PLANT * np.where((DAYS >= 70) & (DAYS < 84), 0.2 + DAYS % 7 / 15, 1)
    same, corrected = (site(tmp_path / str(capacity), dull, capacity=capacity) for capacity in (10, 8))
    expected, forecast = (fl_energy.forecast(plant, data, TREES, now=day(83, 10)) for data in (same, corrected))
    assert forecast["forecast"].equals(expected["forecast"])


def test_the_climatology_and_the_usual_day_follow_too(tmp_path):
    settings = OF_LOAD | TOMORROW | {"methods": ["climatology"]}
    runs = [quick_run(site(tmp_path / f"x{k}", LOAD, k, 70), tmp_path / f"run{k}", **settings) for k in (1, 0.5)]
    plain, halved = (run.predictions("climatology").loc[lambda rows: rows["origin"] >= day(82)] for run in runs)
    np.testing.assert_allclose(halved["forecast"], plain["forecast"] / 2, rtol=0.03)
    plain, halved = (fl_energy.forecast(run, tmp_path / "gone", now=day(129, 10)) for run in runs)
    assert set(halved["status"]) == {"missing-usual-day"}
    np.testing.assert_allclose(halved["forecast"], plain["forecast"] / 2, rtol=0.03)


def test_a_change_that_a_window_of_0_does_not_follow_is_not_ok(tmp_path):
    data, settings = site(tmp_path / "a", LOAD, 2.2, 70), {"window": 0, "features__known_ahead": ["sky"]}
    run = quick_run(data, tmp_path / "run", **OF_LOAD | TOMORROW | settings)
    for number, status in ((65, "ok"), (100, "out-of-range-kept")):
        assert set(fl_energy.forecast(run, data, TREES, now=day(number, 10))["status"]) == {status}


def test_a_run_names_a_change_that_it_followed_for_a_while(tmp_path):
    data = site(tmp_path / "a", LOAD * np.where((DAYS >= 70) & (DAYS < 91), 3, 1))
    (warning,) = quick_run(data, tmp_path / "run", **OF_LOAD).stored.warnings
    assert "for a while: times 3 from 2023-05-10 on" in warning


@pytest.mark.parametrize("stop", [69, 90], ids=["not shown yet", "shown"])
def test_errors_are_divided_by_the_capacity_of_their_day(plant, tmp_path, stop):
    def nrmse(rows):
        return np.sqrt(np.mean(((rows["forecast"] - rows["actual"]) / np.where(rows["time"] < day(70), 10, 20)) ** 2))

    data = site(tmp_path / "grown", PLANT, 2, 70, slice(0, stop), 20)
    for label in (TREES, "persistence"):
        score = fl_energy.score(plant, data, label)
        assert set(score.predictions["method"]) == {label}
        assert score.summary()["nrmse"][label] == pytest.approx(nrmse(score.predictions))
    data = site(tmp_path / "sooner", PLANT, 2, 70, slice(0, min(stop, 74)), 20)
    run = fl_energy.update(plant, data, out=tmp_path / "update", quiet=True)
    assert run.site_metrics.set_index("method")["nrmse"][TREES] == pytest.approx(nrmse(run.predictions(TREES).dropna()))
