import shutil
import signal
import subprocess
import sys

import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.storage import Snapshot
from tests.fleet import assert_same_results, edit_csv, methods, quick_experiment, quick_run

SAVE = Snapshot.save


def interrupt_at_checkpoint(monkeypatch, round_number):
    """Stop after the clients have done a round's work, and before the server has saved it."""

    def save(snapshot, path):
        if len(snapshot.facts.get("history", ())) == round_number:
            monkeypatch.setattr(Snapshot, "save", SAVE)
            raise KeyboardInterrupt
        SAVE(snapshot, path)

    monkeypatch.setattr(Snapshot, "save", save)


@pytest.fixture
def unfinished(own_fleet, tmp_path, monkeypatch):
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        quick_run(own_fleet, tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("scheme", "round_number"),
    [
        pytest.param("lightgbm:boosting", 1, marks=pytest.mark.by_hand),
        ("lightgbm:boosting", 3),
        pytest.param("catboost:boosting", 5, marks=pytest.mark.by_hand),
        ("lightgbm:pooled", 2),
        ("lightgbm:param-averaging", 1),
        pytest.param("local", 1, marks=pytest.mark.by_hand),
        ("local", 3),
        ("pooled", 2),
        ("fedavg", 2),
        ("fedadam", 3),
        pytest.param("fedyogi", 2, marks=pytest.mark.by_hand),
        ("finetune", 4),
        ("finetune", 5),
        ("ditto", 3),
        ("ffnn:one-shot", 1),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(fleet, tmp_path, monkeypatch, scheme, round_number):
    assert_resumes(fleet, tmp_path, monkeypatch, scheme, round_number)


@pytest.mark.parametrize(
    ("scheme", "round_number", "options"),
    [
        ("ditto", 2, {"clustering": {"by": "updates", "min_size": 1}}),
        ("lightgbm:boosting", 3, {"clustering": {"by": "updates", "min_size": 1}}),
        ("fedadam", 3, {"privacy": {"epsilon": 8, "adaptive": True, "repeatable": True}}),
        ("fedavg", 3, {"faults__dropouts": 0.3}),
    ],
)
@pytest.mark.by_hand
def test_clusters_accounts_and_absences_survive_a_resume(fleet, tmp_path, monkeypatch, scheme, round_number, options):
    assert_resumes(fleet, tmp_path, monkeypatch, scheme, round_number, **options)


def assert_resumes(fleet, tmp_path, monkeypatch, scheme, round_number, **options):
    settings = options | {
        "one_shot": {"teacher_epochs": 1, "server_epochs": 1},
        "methods": scheme if ":" in scheme else methods(scheme),
        "federation__fraction": 0.7,
        "federation__server_rate": 0.05,
    }
    unbroken = quick_run(fleet, tmp_path / "unbroken", **settings)
    interrupt_at_checkpoint(monkeypatch, round_number)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path / "broken", **settings)
    assert fl_energy.open_run(tmp_path / "broken").status == "interrupted"
    resumed = fl_energy.resume(tmp_path / "broken", quiet=True)
    assert_same_results(unbroken, resumed)
    counts = ["rounds", "bytes_up", "bytes_down"]
    assert resumed.summary()[counts].equals(unbroken.summary()[counts])
    for label, entry in unbroken.methods.items():
        assert all(resumed.methods[label][key] == entry[key] for key in entry if "seconds" not in key)


KILLED_MID_ROUND = """
import os, signal, sys
import fl_energy
from fl_energy.federation.schemes import local

next_epoch = local._next_epoch

def die_between_two_sites(paths, request, name, site):
    if (request.task.method.scheme, name, request.epoch) == ("finetune", "birch", 2):
        os.kill(os.getpid(), signal.SIGKILL)
    return next_epoch(paths, request, name, site)

local._next_epoch = die_between_two_sites
fl_energy.run(sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_process_killed_mid_round_resumes_to_the_same_result(fleet, tmp_path, wiretap):
    chosen = methods("fedyogi", "finetune", "local")
    (tmp_path / "e.yaml").write_text(quick_experiment(fleet, methods=chosen, out=tmp_path / "killed").model_dump_json())
    assert subprocess.run([sys.executable, "-c", KILLED_MID_ROUND, tmp_path / "e.yaml"]).returncode == -signal.SIGKILL
    resumed = fl_energy.resume(tmp_path / "killed", quiet=True)
    assert "train" not in {kind for kind, *_ in wiretap}, "finished rounds were played again"
    assert_same_results(quick_run(fleet, tmp_path / "unbroken", methods=chosen), resumed)


def test_changed_data_is_refused(unfinished, own_fleet):
    edit_csv(own_fleet / "site2.csv", lambda table: table.assign(power=table["power"] * 1.01))
    with pytest.raises(InputError, match="data of 'cedar' has changed"):
        fl_energy.resume(unfinished, quiet=True)


def test_a_moved_run_goes_on_with_moved_data(unfinished, own_fleet, tmp_path):
    run, data = shutil.move(unfinished, tmp_path / "moved"), shutil.move(own_fleet, tmp_path / "elsewhere")
    assert fl_energy.resume(run, data=data, quiet=True).status == "complete"
    assert not unfinished.exists()


def test_two_commands_cannot_write_one_folder(unfinished):
    with sole_writer(unfinished), pytest.raises(InputError, match="Another command is writing"):
        fl_energy.resume(unfinished, quiet=True)


def test_resuming_a_complete_run_changes_nothing(full_run):
    before = (full_run.path / "run.json").stat().st_mtime_ns
    assert fl_energy.resume(full_run.path, quiet=True).status == "complete"
    assert (full_run.path / "run.json").stat().st_mtime_ns == before
