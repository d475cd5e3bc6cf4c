import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import optuna
import pandas as pd
import pytest
from optuna.distributions import FloatDistribution, IntDistribution

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.federation.client import participant
from fl_energy.runtime.embedded_ray import embedded_ray
from fl_energy.search.space import Space
from fl_energy.search.study_settings import load_study
from fl_energy.search.trial_scheduler import describe_trial
from fl_energy.workflows.trial_worker import TrialWorker
from tests.browser import rendered
from tests.fleet import edit_csv, prepared_sites, quick_experiment, quick_run
from tests.reporting.wandb_files import offline_runs

ROOT = Path(__file__).parents[2]
RATES = {"training.learning_rate": {"low": 0.0001, "high": 0.05, "log": True}}


def study_of(fleet, out, space=RATES, experiment=None, **keys):
    base = quick_experiment(fleet, **experiment or {}).model_dump(mode="json")
    return {"name": "s", "experiment": base, "space": space, "out": str(out), "trials": 3} | keys


def stored(folder):
    return optuna.load_study(study_name="s", storage=f"sqlite:///{folder / 'study.db'}")


@pytest.mark.parametrize("path", sorted((ROOT / "tuning").glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_studies_are_valid(path):
    settings, base = load_study(path, {})
    space = Space.of(settings.space, base)
    assert set(space.distributions) == set(settings.space)
    if stated := re.search(r"all ([\d,]+) points", path.read_text()):
        assert len(space.grid(0)) == int(stated[1].replace(",", ""))


def test_the_key_decides_between_whole_and_real_numbers(fleet):
    space = {
        "window": {"low": 2, "high": 3},
        "federation.server_rate": {"low": 1, "high": 2},
        "models.lstm.units": [[4], [4, 4]],
    }
    space = Space.of(space, quick_experiment(fleet))
    assert list(space.distributions.values())[:2] == [IntDistribution(2, 3), FloatDistribution(1, 2)]
    assert space.settings({"models.lstm.units": "[4, 4]"}) == {"models.lstm.units": [4, 4]}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"space": {"training.learning_rat": [0.1]}},
            "space, training.learning_rat: Unknown key .* Did you mean 'learning_rate'",
        ),
        ({"space": {"window": {"low": -1, "high": 4}}}, "space, window: window is -1"),
        ({"space": {"window": {"low": 9, "high": 4}}}, "space, window: .*low <= high"),
        ({"space": {"window": {"from": 1, "high": 4}}}, "Unknown key 'from'"),
        ({"space": {"window": 4}}, "expected a list of choices"),
        ({"space": {"methods": ["lstm:boosting"]}}, "cannot train 'lstm'"),
        ({"space": {"runtime": ["ray"]}}, "no effect"),
        ({"space": {"training.loss": ["mse", "mae"]}}, "early_stopping: false"),
        ({"searcher": "grid"}, "a grid needs a list of values, or a step"),
        ({"trials": None}, "no budget"),
        ({"objective": "bytes"}, "objective is an error"),
        ({"objectve": "r2"}, "Did you mean 'objective'"),
        ({"set": {"methods": "lstm:local,lstm:fedavg"}}, "tunes one method, and the experiment has 2"),
        ({"set": {"data.target": "nope"}}, "has no column 'nope'"),
        ({"storage": "nonsense"}, "storage cannot be opened"),
    ],
)
def test_a_fault_is_refused_before_any_trial(fleet, tmp_path, keys, expected):
    with pytest.raises(InputError, match=expected):
        fl_energy.tune(study_of(fleet, tmp_path / "study") | keys)
    assert not (tmp_path / "study").exists()


def test_a_trial_equals_the_run_and_reuses_the_data(fleet, tmp_path, monkeypatch):
    run = quick_run(fleet, tmp_path, window=6, methods="lstm:finetune")
    loads, load = [], participant.load_series
    monkeypatch.setattr(participant, "load_series", lambda *given, **named: loads.append(1) or load(*given, **named))
    worker = TrialWorker(Parcel())
    for window in (3, 6):
        *rounds, last = worker(describe_trial(quick_experiment(fleet, methods="lstm:finetune"), {"window": window}, 1))
    assert [report["validation_loss"] for report in rounds] == run.history["validation_loss"].tolist()
    assert (
        last["scores"]["nrmse"] == pytest.approx(run.methods["lstm:finetune"]["validation_nrmse"]) and len(loads) == 3
    )


def test_folds_roll_through_the_validation_period_and_no_trial_sees_the_test_period(own_fleet):
    splits = [prepared_sites(quick_experiment(own_fleet, split__fold=[n, 3]))[1]["alder"].split for n in (1, 2, 3)]
    assert [(split.train.stop, split.validation.stop, split.test.start) for split in splits] == [
        (336, 352, 384),
        (352, 368, 384),
        (368, 384, 384),
    ]

    def scores():
        *rounds, last = TrialWorker(Parcel())(
            describe_trial(quick_experiment(own_fleet, data__clients={"a": "alder"}), {}, 3)
        )
        assert [report["fold"] for report in rounds] == [1] * 3 + [2] * 3 + [3] * 3
        return last["scores"] | {"seconds": 0}

    before = scores()
    edit_csv(own_fleet / "site0.csv", lambda table: table.assign(power=table["power"] + 5 * (table.index >= 384)))
    assert scores() == before


@pytest.mark.slow
def test_a_grid_with_failures_early_stopping_tracking_and_a_winner_that_runs(fleet, tmp_path):
    space = {"training.learning_rate": [0.00001, 0.0001, 0.001, 0.01, 0.02, 1000], "models.lstm.units": [[4], [4, 4]]}
    experiment = {"federation__rounds": 8, "tracking": {}}
    settings = study_of(fleet, tmp_path / "study", space, experiment, searcher="grid", trials=None, asha={"grace": 2})
    study = fl_energy.tune(settings, quiet=True)

    trials = pd.read_csv(study.path / "trials.csv")
    assert len(trials.drop_duplicates(list(space))) == len(trials) == 12
    failed, pruned, complete = (trials[trials["state"] == state] for state in ("FAIL", "PRUNED", "COMPLETE"))
    assert set(failed["training.learning_rate"]) == {1000} and failed["error"].str.contains("diverged").all()
    assert len(pruned) >= 2 and pruned["rounds"].min() == 2 and pruned["value"].isna().all()
    assert stored(study.path).best_value == complete["value"].min()

    assert main(["run", str(study.path / "best.yaml"), "--out", str(tmp_path / "run")]) == 0
    again = fl_energy.open_run(tmp_path / "run")
    assert again.methods["lstm:fedavg"]["validation_nrmse"] == pytest.approx(complete["value"].min())
    assert list(study.path.rglob("predictions.parquet")) == [study.best_run.path / "predictions.parquet"]

    tracked = {one["name"]: one for one in offline_runs(study.path)}
    assert set(tracked) == {"base", "summary", *(f"trial {n}" for n in range(12))}
    assert len({one["group"] for one in tracked.values()}) == 1
    for trial in trials.to_dict("records"):
        one = tracked[f"trial {trial['trial']}"]
        assert one["config"]["training"]["learning_rate"] == trial["training.learning_rate"]
        assert one["config"]["models"]["lstm"]["units"] == json.loads(trial["models.lstm.units"])
        assert (len(one["history"]), one["summary"]["state"]) == (trial["rounds"], trial["state"])
        assert one["summary"].get("validation/nrmse", float("nan")) == pytest.approx(trial["value"], nan_ok=True)
    assert len(json.loads(next(tracked["summary"]["folder"].glob("files/media/table/*")).read_text())["data"]) == 12

    dom, console = rendered(study.path / "report.html", tmp_path / "profile")
    assert console == [] and dom.count('class="chart js-plotly-plot"') == 4

    scored_at = (study.best_run.path / "run.json").stat().st_mtime_ns
    assert fl_energy.tune(settings, quiet=True).trials.equals(study.trials)
    assert (study.best_run.path / "run.json").stat().st_mtime_ns == scored_at
    with pytest.raises(InputError, match="holds a study with another 'experiment'"):
        fl_energy.tune(settings, {"experiment.horizon": 1})


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_killed_study_resumes_with_no_trial_lost_or_repeated(fleet, tmp_path):
    out = tmp_path / "study"
    settings = study_of(
        fleet, out, experiment={"federation__rounds": 15}, searcher="pso", trials=10, early_stopping=False
    )
    (tmp_path / "s.yaml").write_text(json.dumps(settings))
    process = subprocess.Popen(
        [sys.executable, "-m", "fl_energy", "tune", tmp_path / "s.yaml"], stdout=subprocess.PIPE, start_new_session=True
    )
    results = (line for line in process.stdout if not line.startswith(b"Progress"))
    for _ in range(5):
        assert b"nrmse" in next(results)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    before = stored(out).trials
    finished = [trial for trial in before if trial.state.is_finished()]
    assert 4 <= len(finished) < len(before)

    assert main(["tune", str(tmp_path / "s.yaml")]) == 0
    after = stored(out).trials
    assert [after[trial.number] for trial in finished] == finished
    assert all(trial.params.items() <= after[trial.number].params.items() for trial in before)
    assert [trial.state.name for trial in after] == ["COMPLETE"] * 10 and len({trial.value for trial in after}) == 10


@pytest.mark.slow
@pytest.mark.by_hand
def test_two_objectives_on_a_cluster_with_a_database_and_a_time_budget(fleet, tmp_path):
    space = {"models.lstm.units.0": {"low": 2, "high": 40}, "methods": ["lstm:fedavg", "lstm:local"]}
    keys = {
        "objective": ["r2", "bytes"],
        "storage": f"sqlite:///{tmp_path / 'shared.db'}",
        "trials": None,
        "time": "20s",
    }
    (tmp_path / "s.yaml").write_text(json.dumps(study_of(fleet, tmp_path / "study", space, **keys)))
    with embedded_ray(2):
        import ray

        command = [
            sys.executable,
            "-m",
            "fl_energy",
            "tune",
            tmp_path / "s.yaml",
            "--address",
            ray.get_runtime_context().gcs_address,
        ]
        too_large = ["--set", "resources.cpus=64", "--set", "experiment.cluster.wait=1"]
        refused = subprocess.run([*command, *too_large], capture_output=True, text=True)
        assert (refused.returncode, "no node has over 2" in refused.stderr) == (2, True)
        subprocess.run(command, check=True, capture_output=True)
    trials = pd.read_csv(tmp_path / "study" / "trials.csv")
    for trial in trials.itertuples():
        as_good = trials[(trials["value"] >= trial.value) & (trials["bytes"] <= trial.bytes)]
        dominated = ((as_good["value"] > trial.value) | (as_good["bytes"] < trial.bytes)).any()
        assert trial.pareto == (not dominated)
    assert len(optuna.load_study(study_name="s", storage=keys["storage"]).trials) == len(trials) > 0
    assert "Pareto front" in (tmp_path / "study" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.by_hand
def test_with_seeds_a_trial_scores_their_mean(fleet, tmp_path):
    fl_energy.tune(study_of(fleet, tmp_path / "study", experiment={"seeds": [0, 1]}, trials=1), quiet=True)
    (trial,) = stored(tmp_path / "study").trials
    rate = trial.params["training.learning_rate"]
    runs = [quick_run(fleet, tmp_path / str(seed), seed=seed, training__learning_rate=rate) for seed in (0, 1)]
    first, second = (run.methods["lstm:fedavg"]["validation_nrmse"] for run in runs)
    assert first != second and trial.value == pytest.approx((first + second) / 2, rel=1e-5)
