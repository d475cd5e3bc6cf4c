"""Several seeds in one command."""

import shutil
from statistics import fmean, stdev

import numpy as np
import pandas as pd
import pytest
import ray
from scipy.stats import ttest_rel

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.errors import DivergedError
from fl_energy.evaluation.comparison import gain_over_seeds
from fl_energy.federation.client import participant
from fl_energy.storage import Snapshot
from tests.browser import rendered
from tests.fleet import assert_same_results, edit_csv, quick_experiment, quick_run
from tests.processes import saved
from tests.reporting.wandb_files import offline_runs

METHODS, SEEDS = ["lstm:local", "lstm:finetune"], [4, 0, 7]


@pytest.fixture(scope="module")
def runs(fleet, tmp_path_factory):
    return quick_run(fleet, tmp_path_factory.mktemp("seeds"), methods=METHODS, seeds=SEEDS)


def test_each_seed_is_the_run_that_it_would_be_alone(runs, fleet, tmp_path):
    assert list(runs.seeds) == SEEDS and runs.status == "complete"
    assert_same_results(fl_energy.open_run(runs.path / "seed-7"), quick_run(fleet, tmp_path, methods=METHODS, seed=7))
    assert runs.predictions("lstm:local", "alder").groupby("seed")["forecast"].sum().nunique() == 3


def test_the_summary_has_each_metrics_mean_and_deviation(runs):
    summary = pd.read_csv(runs.path / "summary.csv", index_col="method")
    assert sorted(summary.index) == sorted(runs.methods) and summary.loc["persistence", "nrmse_sd"] == 0
    for metric in ("nrmse", "mae", "r2"):
        each = [run.site_metrics.query("method == 'lstm:local'")[metric].mean() for run in runs.seeds.values()]
        assert summary.loc["lstm:local", [metric, f"{metric}_sd"]].tolist() == pytest.approx([fmean(each), stdev(each)])


def test_the_terminal_and_the_report_give_mean_deviation_and_verdict(runs, capsys):
    fl_energy.resume(runs.path)
    row, terminal = runs.summary().loc["lstm:local"], capsys.readouterr().out
    for text in (terminal, (runs.path / "report.html").read_text()):
        assert f"{row['nrmse']:.4f} ± {row['nrmse_sd']:.4f}" in text and "of 3 seeds: the gain " in text


@pytest.mark.slow
def test_a_browser_draws_the_report(runs, tmp_path):
    page, console = rendered(runs.path / "report.html", tmp_path)
    assert 'href="seed-7/report.html"' in page and 'data-drawn="yes"' in page and console == []


@pytest.mark.parametrize(("errors", "outlasts"), [([0.90, 1.01, 0.79], True), ([0.95, 1.2, 0.6], False)])
def test_a_gain_outlasts_the_seeds_where_a_paired_test_says_so(errors, outlasts):
    reference = np.array([1.0, 1.1, 0.9])
    gain = gain_over_seeds(np.array(errors), reference)
    assert gain.interval == pytest.approx(tuple(ttest_rel(reference, errors).confidence_interval()))
    assert (gain.estimate, gain.outlasts_the_seeds) == (pytest.approx(1 - fmean(errors)), outlasts)


def test_one_seed_gives_no_deviation_and_no_verdict(fleet, tmp_path, capsys):
    run = fl_energy.run(quick_experiment(fleet, seeds=3, out=tmp_path, federation__rounds=12))
    assert run.summary()["nrmse_sd"].isna().all() and "outlasts" not in capsys.readouterr().out


def test_the_data_is_read_once(fleet, tmp_path, monkeypatch):
    loads, load = [], participant.load_series
    monkeypatch.setattr(participant, "load_series", lambda *given, **named: loads.append(1) or load(*given, **named))
    quick_run(fleet, tmp_path, seeds=SEEDS, federation__rounds=1)
    assert len(loads) == 3


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["ray", "flower"])
@pytest.mark.by_hand
def test_ray_starts_once_and_wandb_groups_the_seeds(runs, fleet, tmp_path, monkeypatch, runtime):
    starts, init = [], ray.init
    monkeypatch.setattr(ray, "init", lambda **options: starts.append(1) or init(**options))
    on_ray = quick_run(fleet, tmp_path, methods=METHODS, seeds=SEEDS, runtime=runtime, tracking={})
    assert_same_results(runs, on_ray, rtol=1e-5, atol=1e-6)
    tracked = [one for run in on_ray.seeds.values() for one in offline_runs(run.path)]
    assert len(starts) == len({one["group"] for one in tracked}) == 1
    assert [one["config"]["seed"] for one in tracked if one["name"] == "lstm:local"] == SEEDS


def interrupt_in_seed(monkeypatch, seed):
    save = Snapshot.save

    def stop(snapshot, path):
        if f"seed-{seed}" in path.parts and len(snapshot.facts.get("history", ())) == 2:
            monkeypatch.setattr(Snapshot, "save", save)
            raise KeyboardInterrupt
        save(snapshot, path)

    monkeypatch.setattr(Snapshot, "save", stop)


def test_it_resumes_even_when_moved_with_its_frames(fleet, tmp_path, monkeypatch):
    frames = {"a": pd.read_csv(fleet / "site0.csv"), "b": pd.read_csv(fleet / "site1.csv")}
    experiment = quick_experiment(None, seeds=SEEDS)
    unbroken = fl_energy.run(experiment, {"out": tmp_path / "unbroken"}, data=frames, quiet=True)
    interrupt_in_seed(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        fl_energy.run(experiment, {"out": tmp_path / "run"}, data=frames, quiet=True)
    moved = shutil.move(tmp_path / "run", tmp_path / "moved")
    statuses = [fl_energy.open_run(moved / name).status for name in (".", "seed-4", "seed-0")]
    assert statuses == ["interrupted", "complete", "interrupted"] and fl_energy.open_run(moved)._repr_html_() is None
    finished = (moved / "seed-4" / "run.json").stat().st_mtime_ns
    resumed = fl_energy.resume(moved, quiet=True)
    assert_same_results(unbroken, resumed)
    assert (moved / "seed-4" / "run.json").stat().st_mtime_ns == finished and resumed.datamodule("a").batch_size == 64


def test_later_seeds_refuse_data_that_has_changed(own_fleet, tmp_path, monkeypatch):
    interrupt_in_seed(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        quick_run(own_fleet, tmp_path / "run", seeds=SEEDS)
    shutil.rmtree(tmp_path / "run" / "seed-0")
    edit_csv(own_fleet / "site1.csv", lambda table: table[:-1])
    with pytest.raises(InputError, match="data of 'birch' has changed"):
        fl_energy.resume(tmp_path / "run", quiet=True)


def test_a_method_that_diverges_under_one_seed_has_no_mean(fleet, tmp_path, monkeypatch):
    train = participant.ACTIONS["train"]

    def unlucky(client, request):
        if request.task.seed == 0:
            raise DivergedError("the loss diverged.")
        return train(client, request)

    monkeypatch.setitem(participant.ACTIONS, "train", unlucky)
    with pytest.raises(InputError, match="Seed 0, lstm:finetune: the loss diverged"):
        quick_run(fleet, tmp_path, methods=METHODS, seeds=SEEDS)
    labels = set(pd.read_csv(tmp_path / "summary.csv")["method"])
    assert "lstm:local" in labels and "lstm:finetune" not in labels
    assert "Left out, as under seed 0" in (tmp_path / "report.html").read_text()


def test_forecasts_and_newcomers_take_the_first_seed(runs, fleet, tmp_path):
    validation = {
        label: fmean(run.methods[label]["validation_nrmse"] for run in runs.seeds.values()) for label in runs.methods
    }
    assert runs.best_method == min(validation, key=validation.get)
    of_first = fl_energy.forecast(runs.path / "seed-4", fleet, runs.best_method)
    pd.testing.assert_frame_equal(fl_energy.forecast(runs.path, fleet), of_first)
    joined = fl_energy.join(runs, fleet / "site0.csv", overrides={"out": tmp_path}, quiet=True)
    assert joined.record["joined"]["run"] == runs.seeds[4].record["id"]
    assert "2 runs compared" in fl_energy.report(runs, joined, out=tmp_path / "both.html").read_text()


def test_either_flag_outranks_the_file(fleet, tmp_path):
    for key, flag, expected in (("seed", "--seeds", "seed-1/run.json"), ("seeds", "--seed", "run.json")):
        file = saved(quick_experiment(fleet, federation__rounds=1, **{key: 5}), tmp_path / "e.yaml")
        assert main(["run", str(file), flag, "1", "--out", str(tmp_path / key)]) == 0
        assert fl_energy.open_run((tmp_path / key / expected).parent).config.seed == 1


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"seeds": "1,1"}, "a seed twice"),
        ({"seeds": "1,x"}, "seeds.1 is 'x'"),
        ({"seeds": [1, 2], "seed": 3}, "both seed and seeds|Both seed and seeds"),
        ({"seeds": [1, 2], "data__target": "nope"}, "no column 'nope'"),
    ],
)
def test_bad_input_leaves_no_folder(fleet, tmp_path, settings, expected):
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()
