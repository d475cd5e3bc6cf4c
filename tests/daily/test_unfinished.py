"""Runs that have not ended, and folders that a killed command has left."""

import json
import shutil

import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.federation.server.server_app import Server
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.record import RunRecord
from tests.fleet import quick_run, write_fleet
from tests.nodes import deploy
from tests.test_resume import interrupt_at_checkpoint

LABEL, NOW = "ffnn:fedavg", "2023-03-23 10:00"
SETTINGS = {"methods": [LABEL], "data__end": "2023-03-24", "split__by": "calendar"}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_fleet(tmp_path_factory.mktemp("data") / "fleet", days=40, names=("alder", "birch"))


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    return quick_run(data, tmp_path_factory.mktemp("run"), **SETTINGS)


def stopped(monkeypatch, error, command, after=0):
    """As training begins, once it has ended `after` times."""
    train, calls = Server._run_method, []

    def stop(*arguments):
        calls.append(1)
        if len(calls) > after:
            raise error
        train(*arguments)

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Server, "_run_method", stop)
        command()


def assert_has_no_default(folder, data, cause):
    rows = fl_energy.forecast(folder, data, now=NOW, total=True)
    assert set(rows["status"]) == {"unfinished-kept", "sites-not-ok"}
    for command in (
        lambda: fl_energy.forecast(folder, data, now=NOW, strict=True),
        lambda: fl_energy.score(folder, data),
    ):
        with pytest.raises(InputError, match=cause):
            command()
    assert set(fl_energy.forecast(folder, data, "persistence", now=NOW, strict=True)["status"]) == {"ok"}


@pytest.mark.parametrize(
    ("kind", "error"), [("run", MemoryError), ("update", KeyboardInterrupt), ("seeds", KeyboardInterrupt)]
)
def test_what_is_unfinished_has_no_default_until_it_is_resumed(run, data, tmp_path, monkeypatch, kind, error):
    out = tmp_path / "run"
    commands = {
        "run": lambda: quick_run(data, out, **SETTINGS),
        "seeds": lambda: quick_run(data, out, seeds=[1, 2], **SETTINGS),
        "update": lambda: fl_energy.update(run, data, out=out, quiet=True),
    }
    stopped(monkeypatch, error, commands[kind], after=int(kind == "seeds"))
    assert_has_no_default(out, data, "is unfinished")
    with pytest.raises(InputError, match="is unfinished"):
        fl_energy.update(out, data, out=tmp_path / "next")
    fl_energy.resume(out, quiet=True)
    assert set(fl_energy.forecast(out, data, now=NOW, strict=True)["status"]) == {"ok"}


def test_a_baseline_is_no_default_where_every_model_failed(data, tmp_path):
    with pytest.raises(InputError, match="diverged"):
        quick_run(data, tmp_path / "run", training__learning_rate=1e30, **SETTINGS)
    assert_has_no_default(tmp_path / "run", data, f"lacks '{LABEL}', which failed")


def test_a_remote_clients_folder_with_only_baselines_has_no_default(run, data, tmp_path):
    shutil.copytree(run.path / "models", tmp_path / "models")
    record = {"format_version": 1, "sites": ["alder", "birch"], "methods": {"persistence": 0.1}}
    (tmp_path / "site.json").write_text(json.dumps(record))
    assert set(fl_energy.forecast(tmp_path, data, now=NOW)["status"]) == {"unfinished-kept"}


def test_a_node_is_not_ok_until_the_runs_last_method_has_arrived(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    once = {"method": "ffnn:local", "training": {"epochs": 1}}
    node, settings = {"data": fleet / "site0.csv"}, {"methods": [once, "ffnn:fedavg"], "federation__rounds": 2}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at_checkpoint(patch, 2)
        deploy([node], tmp_path / "run", **settings)
    (own,) = (tmp_path / "home" / "runs").glob("*/*")
    assert "ffnn:local" in json.loads((own / "site.json").read_text())["methods"]
    assert set(fl_energy.forecast(own, node["data"])["status"]) == {"unfinished-kept"}
    with pytest.raises(fl_energy.InputError, match="is unfinished"):
        fl_energy.join(tmp_path / "run", node["data"])
    deploy([node], tmp_path / "run", **settings)
    assert set(fl_energy.forecast(own, node["data"])["status"]) == {"ok"}


def left_by_a_kill(monkeypatch, command, folder):
    """A copy of the command's folder at the last moment before its record."""

    def copy(_, path):
        shutil.copytree(path.parent, folder)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunRecord, "save", copy)
        patch.setattr("fl_energy.tracking.recorder.Recorder.close", lambda *_: None)
        command(folder.with_name("killed"))


@pytest.mark.parametrize("kind", ["update", "join", "frames"])
def test_a_command_that_was_killed_before_its_record_is_repeated(run, data, tmp_path, monkeypatch, kind):
    readings = pd.read_csv(data / "site0.csv").merge(pd.read_csv(data / "weather" / "station.csv"))
    command, out = (
        {
            "update": lambda out: fl_energy.update(run, data, out=out, quiet=True),
            "join": lambda out: fl_energy.join(run, data, overrides={"out": out}, quiet=True),
            "frames": lambda out: fl_energy.run(run.config, {"out": out}, data=readings, quiet=True),
        }[kind],
        tmp_path / "out",
    )
    left_by_a_kill(monkeypatch, command, out)
    left = set(out.rglob("*"))
    with sole_writer(out), pytest.raises(InputError, match="Another command is writing"):
        command(out)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        command(out)
    assert {file.name for file in left - set(out.rglob("*"))} <= {".lock"}
    (out / "notes.txt").unlink()
    assert command(out).status == "complete"


def test_a_folder_that_only_looks_like_ours_is_left_alone(run, data, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / ".lock").touch()
    with pytest.raises(InputError, match="already exists"):
        fl_energy.update(run, data, out=tmp_path)
    assert (tmp_path / "models").exists()
