"""A fallback's 80% interval, replayed over many origins."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fl_energy
from fl_energy.forecasting.repairs import Repaired

TIMES, LABEL = pd.date_range("2023-01-01", periods=24 * 330, freq="h"), "lightgbm:local"


def replayed(folder, readings, kind, silences, **timing):
    """By hours of silence: the share of readings within the interval, and its mean width."""
    readings = pd.Series(readings, TIMES, name="power")
    settings = {"data": {"target": "power", "kind": kind, "stamps": "end"}, "methods": LABEL, "quantiles": [0.1, 0.9]}
    quick = {"runtime": "inline", "tracking.mode": "disabled", "split.train": 0.4, "out": folder}
    run, found = fl_energy.run(settings | timing, quick, data=readings, quiet=True), {}
    for hours in silences:
        rows = pd.concat(
            fl_energy.forecast(run, readings[: now - pd.Timedelta(hours=hours)].tail(1600), LABEL, now=now)
            for now in pd.date_range("2023-06-20 10:00", periods=50, freq="3D")
        )
        assert (rows["status"] == "ok").any() == (hours == 0)
        within = rows["time"].map(readings).between(rows["q0.1"], rows["q0.9"])
        found[hours] = within.mean(), (rows["q0.9"] - rows["q0.1"]).mean()
    return found


def wandering(memory):
    """With a deviation of 1, and a memory in hours."""
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(memory).normal(size=len(TIMES)))


@pytest.mark.by_hand
def test_tomorrows_load_after_days_of_silence(tmp_path):
    load = 20 + 4 * np.sin(TIMES.hour.to_numpy() / 24 * 2 * np.pi) + wandering(96) + wandering(1)
    found = replayed(tmp_path, load, "load", [0, 120, 288], issue="10:00", deliver="tomorrow")
    for held, width in (found[120], found[288]):
        assert 0.75 < held < 0.92 and width > found[0][1]


@pytest.mark.by_hand
def test_the_next_hours_wind_after_hours_and_days_of_silence(tmp_path):
    for held, _ in replayed(tmp_path, 10 + wandering(12), "wind", [3, 120], horizon=3).values():
        assert 0.72 < held < 0.92


def test_variances_mix_and_the_median_stays():
    own, usual = np.array([[11.0, 9, 10, 17]]), np.array([[20.0, 13, 20, 21]])
    widened = Repaired(None, doubt=0.5, loss=0).widened(own, usual, [0.1, 0.5, 0.9])
    assert widened[0] == pytest.approx([11, 10 - np.sqrt((1 + 49) / 2), 10, 17])
