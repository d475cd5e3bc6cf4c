"""Frames with unique_id, ds and y, and what a caller in Python is told."""

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError

TIMES = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
QUICK = {"methods": ["lightgbm:local"], "federation.rounds": 1, "runtime": "inline", "tracking.mode": "disabled"}


def long_frame(ids):
    daily = 2 + np.sin(np.arange(len(TIMES)) * np.pi / 12) + np.random.default_rng(0).random(len(TIMES))
    return pd.concat(pd.DataFrame({"unique_id": one, "ds": TIMES, "y": at * daily}) for at, one in enumerate(ids, 1))


@pytest.mark.parametrize("ids", [["a", "b"], [7, 11], ["alone"]])
def test_it_runs_as_it_is_and_its_forecasts_come_back_so(tmp_path, ids):
    frame = long_frame(ids)
    run = fl_energy.run(frame, QUICK | {"out": tmp_path, "quantiles": [0.1, 0.9]}, quiet=True)
    tested = fl_energy.long_format(run.predictions())
    assert list(tested)[:4] == ["unique_id", "ds", "cutoff", "y"] and "lightgbm:local-q0.9" in tested
    readings = frame.astype({"unique_id": str}).set_index(["unique_id", "ds"])["y"]
    for column, time in (("y", "ds"), ("persistence", "cutoff")):
        np.testing.assert_allclose(
            tested[column], readings[pd.MultiIndex.from_frame(tested[["unique_id", time]])], 1e-5
        )
    fresh = fl_energy.long_format(fl_energy.forecast(run, frame, "persistence"))
    assert list(fresh["unique_id"]) == sorted(map(str, ids)) and set(fresh["ds"]) == {TIMES[-1] + pd.Timedelta("1h")}
    assert len(fl_energy.inspect(frame).sites) == len(ids)


def test_an_id_may_still_be_the_target(tmp_path):
    long_frame(["a", "b"]).to_csv(file := tmp_path / "long.csv", index=False)
    assert len(fl_energy.readings(file, {"data.target": "b"})) == len(TIMES)
    assert set(fl_energy.readings(file, {"data.target": "y"})["site"]) == {"a", "b"}


def test_errors_name_keys_and_arguments(tmp_path):
    frame = pd.DataFrame({"--one": 1.0, "two": 2.0}, TIMES)
    with pytest.raises(InputError, match=r"Set data\.target to one of '--one', 'two'"):
        fl_energy.run(frame, QUICK | {"out": tmp_path, "data.target": "three"})
    with pytest.raises(InputError, match="An experiment cannot be a int"):
        fl_energy.run(3)
    (tmp_path / "mine").touch()
    with pytest.raises(InputError, match=r"another out, or .* `fl-energy run --resume`"):
        fl_energy.run(frame, {"out": tmp_path, "data.target": "two"})
