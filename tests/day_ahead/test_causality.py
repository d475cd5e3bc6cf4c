"""Whatever became available after an origin, at any site, may change without moving that origin's forecast."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.day_ahead.conftest import EVERYTHING
from tests.day_ahead.farms import farm_tables, local, morning_run, write_farms

DELAY, WEATHER_DELAY = pd.Timedelta(hours=2), pd.Timedelta(hours=5)


def with_another_future(origin, seed):
    rng, tables = np.random.default_rng(seed), farm_tables()
    for readings, weather in tables.values():
        late = readings["time"] + DELAY > origin
        readings.loc[late, "power"] = rng.uniform(0, 2, late.sum())
        late = weather["issued"] + WEATHER_DELAY > origin
        weather.loc[late, ["u", "v"]] = rng.normal(0, 30, (late.sum(), 2))
    return tables


def assert_only_later_forecasts_move(before, after, origin):
    one, other = (run.predictions().drop(columns="actual") for run in (before, after))
    assert (one["origin"] == origin).any()
    pd.testing.assert_frame_equal(*(rows[rows["origin"] <= origin] for rows in (one, other)), check_exact=True)
    moved = (one["forecast"] != other["forecast"]).groupby(one["method"]).any()
    assert moved.drop("climatology", errors="ignore").all()
    assert before.best_method == after.best_method


@settings(max_examples=1)
@given(day=st.integers(1, 35), seed=st.integers(0, 99))
# The first origin, the last before a refit, and the first after it.
@example(day=0, seed=0)
@example(day=1, seed=0)
@example(day=2, seed=0)
def test_a_morning_forecast_depends_on_nothing_later(backtest, tmp_path_factory, day, seed):
    origin, folder = local(pd.Timestamp("2023-02-27 10:00") + pd.Timedelta(days=day)), tmp_path_factory.mktemp("later")
    changed = morning_run(write_farms(folder / "data", with_another_future(origin, seed)), folder / "run", **EVERYTHING)
    assert_only_later_forecasts_move(backtest, changed, origin)


@pytest.mark.parametrize("weather", [True, False])
@pytest.mark.by_hand
def test_nor_does_one_of_every_hour_with_earlier_days_among_its_inputs(tmp_path, weather):
    origin, runs = local("2023-03-09 01:00"), []
    options = {"issue": [], "deliver": None, "horizon": 3, "features__history": True, "split__refit": "10d"}
    options |= {"methods": ["ffnn:pooled", "lightgbm:local"], "data__end": "2023-03-14", "federation__rounds": 1}
    for name, tables in (("before", farm_tables()), ("after", with_another_future(origin, 0))):
        data = write_farms(tmp_path / f"{name}-data", tables)
        if not weather:
            (data / "sites.csv").unlink()
            options["data__weather_delay"] = None
        runs.append(morning_run(data, tmp_path / name, **options))
    assert_only_later_forecasts_move(*runs, origin)


def test_with_a_window_of_0_no_reading_of_the_test_period_counts(farms, tmp_path):
    tables, options = farm_tables(), {"window": 0, "methods": ["leadwise:fedavg", "lightgbm:local", "lstm:local"]}
    for readings, _ in tables.values():
        readings.loc[readings["time"] > local("2023-02-27"), "power"] = 0.5
    one, other = (
        morning_run(data, tmp_path / name, **options).predictions().query("method.str.contains(':')")
        for name, data in (("one", farms), ("other", write_farms(tmp_path / "data", tables)))
    )
    assert one["forecast"].std() > 0
    assert one["forecast"].tolist() == other["forecast"].tolist()
