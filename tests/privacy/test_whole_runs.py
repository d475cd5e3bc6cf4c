"""What privacy asks of a run or a study beyond its noise."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.privacy.clipping import COUNT_SHARE
from fl_energy.reporting import formats
from tests.fleet import edit_csv, quick_experiment, quick_run
from tests.privacy.steps import through_steps

PRIVATE = {"privacy__epsilon": 8, "federation__rounds": 2, "methods": ["ffnn:local", "ffnn:finetune"]}


def test_yardsticks_and_baselines_send_no_more_than_private_methods(fleet, tmp_path, wiretap):
    run = quick_run(fleet, tmp_path, quantiles=[0.1, 0.9], **PRIVATE)
    assert not any(entry["diagnostics"] for entry in run.methods.values())
    assert run.history[["train_loss", "validation_loss"]].isna().all(axis=None)
    rows = run.predictions("persistence", "alder").query("lead == 1")
    exact = math.sqrt(((rows["forecast"] - rows["actual"]) ** 2).mean()) / 12
    replies = [reply.facts["sites"] for kind, _, reply, _ in wiretap if kind == "evaluate.score"]
    sites = [site for reply in replies for site in reply.values()]
    told = pd.DataFrame(row for site in sites for row in (*site["test"], site["overall"], site["validation"]))
    assert told["nrmse"][0] == float(f"{exact:.2g}") != exact and told["rmse"][0] == pytest.approx(
        12 * told["nrmse"][0]
    )
    for column in ("nrmse", "nmae", "nmbe", "nquantile_loss", "ncrps", "nwidth"):
        assert told[column].dropna().tolist() == pytest.approx([float(f"{one:.2g}") for one in told[column].dropna()])
    assert told["maape"].dropna().tolist() == told["maape"].dropna().round(2).tolist()


def test_an_epsilon_must_be_used_and_a_method_without_one_is_named(fleet, tmp_path):
    for alone in ("ffnn:pooled", "ffnn:local"):
        with pytest.raises(InputError, match=f"no noise would be added: '{alone}' can take none"):
            quick_run(fleet, tmp_path, **PRIVATE | {"methods": [alone]})
    run = quick_run(fleet, tmp_path, **PRIVATE | {"methods": ["ffnn:pooled", "ffnn:fedavg"]})
    assert "No epsilon covers 'ffnn:pooled': losses, readings leave" in run.stored.warnings[0]


def test_no_sites_readings_change_the_models_shape(own_fleet, tmp_path):
    for file in own_fleet.glob("site[0-9].csv"):
        edit_csv(file, lambda table: table.assign(heat=table.index % 5, wind_direction=table.index % 360))
    layouts = []
    for number, change in enumerate(
        (lambda one: one["heat"], lambda one: 1.0, lambda one: np.nan, lambda one: 2 * one["power"])
    ):
        edit_csv(own_fleet / "site1.csv", lambda table, change=change: table.assign(heat=change, wind_direction=change))
        layouts.append(
            quick_run(own_fleet, tmp_path / str(number), **PRIVATE | {"methods": ["ffnn:fedavg"]}).stored.layout
        )
    edit_csv(own_fleet / "site1.csv", lambda table: table.assign(heat=np.nan, wind_direction=np.nan))
    assert set(fl_energy.forecast(tmp_path / "2", own_fleet / "site1.csv", "ffnn:fedavg")["status"]) == {"ok"}
    assert all(layout == layouts[0] for layout in layouts) and len(layouts[0].past_only) == 3 and layouts[0].angles


@pytest.mark.parametrize("neighbours", ["replace", "remove"])
def test_the_clipping_count_and_the_mean_together_cost_one_release(neighbours):
    class Silent:
        def __init__(self):
            self.deviations = []

        def gaussian(self, size, deviation):
            self.deviations.append(deviation)
            return np.zeros(size)

    noise, far = Silent(), np.array([9.0])
    settings, other = (
        PrivacySettings(adaptive=True, neighbours=neighbours),
        far * (-1 if neighbours == "replace" else 0),
    )
    means = [through_steps([update], settings, 1.0, 3.0, noise=noise)[1] for update in (far, other)]
    # An update beyond the bound votes down, and a zero update up: the count moves by 1.
    of_count, of_mean = 1 / noise.deviations[0], abs(means[0] - means[1])[0] / noise.deviations[1]
    assert math.hypot(of_count, of_mean) == pytest.approx(1 / 3) and (3 * of_count) ** 2 == pytest.approx(COUNT_SHARE)


@given(st.floats(1e-3, 1e4))
def test_an_epsilon_is_never_shown_smaller(value):
    assert value <= float(formats.epsilon(value)) <= value * 1.0101


def test_clusters_have_no_epsilon_and_record_mode_names_its_own_neighbours(fleet, tmp_path):
    clustered = {"method": "ffnn:fedavg", "clustering": {"by": "hyperparameters", "trials": 2, "epochs": 1}}
    record = {"method": "narx:fedavg", "privacy": {"mode": "record", "sample_rate": 0.5}}
    run = quick_run(fleet, tmp_path, **PRIVATE | {"methods": [clustered, record]})
    assert run.methods["ffnn:fedavg"]["epsilon"] is None
    assert run.methods["narx:fedavg"]["privacy"]["neighbours"] == "add or remove a window"


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_study_from_a_yardstick_keeps_its_privacy_and_adds_it_up(fleet, tmp_path, capsys):
    base = json.loads(quick_experiment(fleet, **PRIVATE | {"methods": ["ffnn:local"]}).model_dump_json())
    study = {"experiment": base, "space": {"methods": ["ffnn:fedavg", "ffnn:fedprox"]}, "searcher": "grid"}
    with pytest.raises(InputError, match="can take none"):
        fl_energy.tune(study | {"space": {"window": [2, 3]}, "out": tmp_path / "none"})
    result = fl_energy.tune(study | {"out": tmp_path / "study"})
    assert result.best.privacy.epsilon == 8 and pd.DataFrame(result.best_run.methods).loc["epsilon"].max() > 7.99
    for text in (capsys.readouterr().out, (result.path / "report.html").read_text()):
        assert "together cost epsilon 24 at delta 3e-05" in text
