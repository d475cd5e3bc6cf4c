"""The pretrained model as it is, against its own library."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import torch
from huggingface_hub import try_to_load_from_cache

import fl_energy
from fl_energy.data.features.contexts import context_windows
from fl_energy.models.levels import interpolation, to_mean_and_quantiles

ZERO_SHOT, BOLT = "chronos:zero-shot", "amazon/chronos-bolt-tiny"
LEVELS = [0.1, 0.33, 0.5, 0.9]
COLUMNS = [f"q{level}" for level in LEVELS]


def net_loads(step="h"):
    """They go below zero, so that no bound holds a forecast back. One has gaps."""
    rng, times = np.random.default_rng(0), pd.date_range("2023-01-01", periods=480, freq=step, name="time")
    tables = {}
    for name in ("one", "other"):
        cold = rng.normal(0, 3, len(times)).round(2)
        load = 4 * np.sin(np.arange(len(times)) * np.pi / 12) + cold + rng.normal(0, 0.5, len(times))
        tables[name] = pd.DataFrame({"load": load.round(3), "cold": cold}, times)
    tables["one"].iloc[[*range(395, 403), 420], 0] = np.nan
    return tables


def zero_shot(tables, out, model, **settings):
    experiment = {
        "data": {"target": "load", "stamps": "start"},
        "features": {"known_ahead": ["cold"], "level": False},
        "pretrained": {"model": model, "context": 100},
        "methods": ZERO_SHOT,
        "window": 2,
        "quantiles": LEVELS,
        "runtime": "inline",
        "tracking": {"mode": "disabled"},
        "out": out,
    }
    return fl_energy.run(experiment | settings, data=tables, quiet=True)


def sorted_by_the_library(model, table, newest, steps):
    """Random weights give quantiles that cross."""
    from chronos import BaseChronosPipeline

    past, future = table[:newest].tail(100), table[newest:].iloc[1 : 1 + steps]
    inputs = {
        "target": past["load"].to_numpy(),
        "past_covariates": {"cold": past["cold"].to_numpy()},
        "future_covariates": {"cold": future["cold"].to_numpy()},
    }
    pipeline = BaseChronosPipeline.from_pretrained(model)
    own = np.sort(pipeline.predict([inputs], steps)[0][0].numpy().T)
    return np.array([np.interp(LEVELS, pipeline.quantiles, row) for row in own])


@pytest.mark.filterwarnings("ignore:We recommend")
@pytest.mark.parametrize(
    ("step", "settings", "origin", "newest", "steps"),
    [
        ("h", {"issue": "00:00", "horizon": 24}, "2023-01-19 00:00", "2023-01-18 23:00", 24),
        ("h", {"issue": "00:00", "horizon": 5, "delay": "3h"}, "2023-01-19 00:00", "2023-01-18 20:00", 8),
        # Beyond the model's own horizon, and with an origin at every step.
        ("15min", {"horizon": 66, "split": {"train": 0.6, "validation": 0.2}}, "2023-01-05 02:00", None, 66),
    ],
)
def test_it_forecasts_as_the_library_does_from_one_sites_past_alone(
    tiny_chronos, tmp_path, step, settings, origin, newest, steps
):
    tables = net_loads(step)
    run = zero_shot(tables, tmp_path / "run", tiny_chronos, **settings)
    rows = run.predictions(ZERO_SHOT, "one").set_index("origin").loc[pd.Timestamp(origin)]
    expected = sorted_by_the_library(tiny_chronos, tables["one"], pd.Timestamp(newest or origin), steps)
    assert len(rows) > 0.8 * settings["horizon"]
    np.testing.assert_allclose(rows[COLUMNS], expected[steps - settings["horizon"] + rows["lead"] - 1], atol=2e-3)
    assert run.methods[ZERO_SHOT]["rounds"] == 0 and not list(run.path.glob("models/chronos*/*.safetensors"))


def test_a_real_model_loads_by_name_and_one_without_covariates_says_so(tiny_chronos, tmp_path):
    from chronos import BaseChronosPipeline

    if not isinstance(try_to_load_from_cache(BOLT, "model.safetensors"), str):
        pytest.skip(f"{BOLT} has not been downloaded")
    tables = net_loads()
    run = zero_shot(tables, tmp_path / "run", BOLT, issue="00:00", horizon=24)
    past = torch.tensor(tables["one"]["load"][:"2023-01-18 23:00"].tail(100).to_numpy(np.float32))
    expected, _ = BaseChronosPipeline.from_pretrained(BOLT).predict_quantiles([past], 24, LEVELS)
    rows = run.predictions(ZERO_SHOT, "one").set_index("origin").loc["2023-01-19"]
    np.testing.assert_allclose(rows[COLUMNS], expected[0], atol=2e-3)
    assert len(run.record["layout"]["pretrained"]["model"]["revision"]) == 40
    assert f"Of the weather, {BOLT} sees none." in run.record["warnings"]
    with pytest.raises(fl_energy.InputError, match="adapters need a Chronos-2 model"):
        zero_shot(tables, tmp_path / "adapted", BOLT, issue="00:00", horizon=24, methods="chronos:local")


def test_a_meter_that_is_stuck_for_a_whole_context_and_weather_that_never_varied_give_no_nonsense(corrected):
    site = corrected.datamodule("east")._site
    features, origins = site.features, site.test.origins[:1]
    stuck = replace(features.series.readings, stuck_after=np.zeros(len(features.readings)))
    flat = replace(features, series=replace(features.series, readings=stuck), readings=0 * features.readings + 0.5)
    assert np.isfinite(context_windows(flat, origins).inputs([0])[0][..., 0]).all()
    newest = features.timing(origins).newest[0]
    calm = {name: 1.0 + (np.arange(len(features.readings)) > newest) for name in "uv"}
    weather = replace(features.weather, series=replace(features.series, covariates=calm, versioned=[]))
    assert np.isnan(context_windows(replace(features, weather=weather), origins).inputs([0])[1]).all()


@pytest.mark.parametrize(("idle_run", "ends", "seen"), [(5, 10, 34), (24, 10, 64), (5, 0, 64)])
def test_thirty_zeros_leave_the_context_only_if_they_are_unusual_and_over(corrected, idle_run, ends, seen):
    site = corrected.datamodule("east")._site
    features, origins = site.features, site.test.origins[:1]
    stop = features.timing(origins).newest[0] + 1 - ends
    flat = np.isin(np.arange(len(features.readings)), np.arange(stop - 30, stop))
    stuck = replace(features.series.readings, stuck_after=np.where(flat, 0, np.nan))
    profile = features.profile.but(record=features.profile.seen.but(idle_run=idle_run))
    series, readings = replace(features.series, readings=stuck), np.where(flat, 0, features.readings + 0.1)
    past, _ = context_windows(replace(features, series=series, readings=readings, profile=profile), origins).inputs([0])
    assert np.isfinite(past[..., 0]).sum() == seen


def test_bf16_is_used_where_the_processor_has_it(tiny_chronos, tmp_path, monkeypatch):
    exact = zero_shot(net_loads(), tmp_path / "exact", tiny_chronos, issue="00:00", horizon=4)
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: {"avx512_bf16": True})
    adapted = {"methods": "chronos:fedavg", "federation": {"rounds": 1}}
    quick = zero_shot(net_loads(), tmp_path / "quick", tiny_chronos, issue="00:00", horizon=4, **adapted)
    differences = (quick.predictions(ZERO_SHOT)[COLUMNS] - exact.predictions(ZERO_SHOT)[COLUMNS]).abs()
    assert 1e-4 < differences.mean(axis=None) < 0.1 and np.isfinite(quick.summary()["nrmse"]).all()


def test_quantiles_between_and_beyond_the_models_own_and_their_mean():
    normal, known = NormalDist(3, 2), (0.1, 0.3, 0.5, 0.7, 0.9)
    values = np.array([normal.inv_cdf(level) for level in known])
    expected = [normal.inv_cdf(0.01), (values[0] + values[1]) / 2, values[4], normal.inv_cdf(0.999)]
    np.testing.assert_allclose(values @ interpolation(known, [0.01, 0.2, 0.9, 0.999]), expected)
    percentiles = tuple(np.arange(1, 100) / 100)
    exponential = -np.log(1 - np.array(percentiles))
    assert (exponential @ to_mean_and_quantiles(percentiles, ()))[0] == pytest.approx(1, abs=0.01)
