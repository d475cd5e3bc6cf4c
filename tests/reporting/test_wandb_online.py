"""W&B's own library and `wandb sync`, against a server on loopback."""

import json
import shlex
import shutil
import sys
import threading
from contextlib import closing
from pathlib import Path

import pandas as pd
import psutil
import pytest
import wandb
from wandb.sdk.lib.service.service_connection import ServiceConnection

import fl_energy
from fl_energy import InputError, RunError
from fl_energy.cli import main
from fl_energy.config.experiment import TrackingSettings
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.paths import RunPaths
from fl_energy.tracking import wandb_live
from fl_energy.tracking.tracker import MethodTracker
from fl_energy.tracking.trackers import Trackers
from fl_energy.tracking.wandb_calls import without_folders
from fl_energy.tracking.wandb_logs import offline_logs, point_at_own_folder
from fl_energy.tracking.wandb_runs import WandbRuns, allowed_mode
from tests.fleet import quick_experiment, quick_run
from tests.processes import command, environment, wait_until
from tests.reporting.wandb_files import offline_runs
from tests.reporting.wandb_server import WandbServer
from tests.test_resume import interrupt_at_checkpoint

pytestmark = pytest.mark.slow

ONLINE = TrackingSettings(mode="online")
FEDAVG = "lstm:fedavg"


@pytest.fixture
def server(monkeypatch):
    with WandbServer() as server:
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.delenv("WANDB_MODE", raising=False)
        # W&B reads its variables once.
        wandb.teardown()
        yield server
        server.up.set()
        server.shutdown()
        wandb.teardown()


def assert_has_all_of(server, run):
    losses = [row["validation_loss"] for row in server.history(FEDAVG) if "validation_loss" in row]
    tracked = server.run(FEDAVG)
    assert losses == run.history["validation_loss"].tolist() and tracked["exitcode"] == 0
    files = RunPaths(run.path).model_folder(FEDAVG).glob("*.*")
    assert server.artifact(f"model-{tracked['name']}") == {file.name: file.read_bytes() for file in files} != {}
    assert len(json.loads(server.artifact(f"run-{tracked['name']}-sites")["sites.table.json"])["data"]) == 6


def assert_no_paths(server, tmp_path):
    # pytest's folders and W&B's scratch folders are all in the first.
    for folder in (tmp_path.parents[2], Path(sys.prefix), Path(fl_energy.__file__).parents[1]):
        assert [body for body in server.bodies if f"{folder}/".encode() in body] == []


def track_one(folder, name="one", **config):
    (folder / "run.json").touch()
    with closing(WandbRuns(ONLINE, folder, "group", "id")) as runs:
        runs.open(name, "kind", config)
        runs.log(name, 1, {"loss": 0.5})
        (folder / "model.json").write_text("{}")
        runs.finish(name, config, {"table": pd.DataFrame([config or {"a": 1}])}, [folder / "model.json"])


def test_online_all_arrives_and_no_path_does(server, fleet, tmp_path, caplog):
    run = quick_run(fleet, tmp_path, tracking__mode="online")
    assert_has_all_of(server, run)
    assert_no_paths(server, tmp_path)
    assert "Weights & Biases" not in caplog.text and fl_energy.sync(run.path) == 0


def test_an_outage_holds_up_no_round_and_a_moved_folder_is_synced_whole(server, fleet, tmp_path, monkeypatch, caplog):
    on_round = MethodTracker.on_round

    def cut_after_the_first_round(tracker, method, record):
        on_round(tracker, method, record)
        if record.round == 1:
            wait_until(lambda: any(one.get("displayName") == FEDAVG for one in list(server.runs.values())))
            server.up.clear()
            copier = [one for one in psutil.Process().children() if wandb_live.__name__ in one.cmdline()]
            helpers.extend(copier + copier[0].children())

    helpers = []
    monkeypatch.setattr(MethodTracker, "on_round", cut_after_the_first_round)
    monkeypatch.setattr(wandb_live, "SECONDS_OF_PATIENCE", 0)
    run = quick_run(fleet, tmp_path / "it's here", tracking__mode="online")
    assert run.status == "complete" and not any(name.startswith("model") for name in server.committed)
    assert shlex.split(caplog.text.partition("To send them: ")[2]) == ["fl-energy", "sync", str(run.path)]
    wait_until(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in helpers), 60)

    server.up.set()
    moved = run.path.rename(tmp_path / "moved")
    assert main(["sync", str(moved)]) == 0
    assert_has_all_of(server, fl_energy.open_run(moved))
    assert_no_paths(server, tmp_path)


@pytest.mark.parametrize(
    ("word", "allowed"),
    [("offline", "offline"), ("dryrun", "offline"), ("of", "offline"), ("disabled", "disabled"), ("online", "online")],
)
def test_the_environment_is_only_ever_stricter(monkeypatch, word, allowed):
    monkeypatch.setenv("WANDB_MODE", word)
    assert allowed_mode("online") == allowed and allowed_mode("disabled") == "disabled"
    assert allowed_mode("offline") == allowed.replace("online", "offline")


@pytest.mark.parametrize(("word", "records"), [("offline", 1), ("disabled", 0), (None, 1)])
def test_a_stricter_environment_sends_nothing(server, tmp_path, monkeypatch, word, records):
    monkeypatch.chdir(tmp_path)
    if word:
        monkeypatch.setenv("WANDB_MODE", word)
    else:
        # As `wandb offline` writes it.
        (tmp_path / "wandb").mkdir()
        (tmp_path / "wandb" / "settings").write_text("[default]\nmode = offline\n")
    track_one(tmp_path)
    assert server.bodies == [] and len(offline_runs(tmp_path)) == records


def test_a_record_is_whole_on_disk_when_the_run_returns(server, tmp_path, monkeypatch):
    inform_finish = ServiceConnection.inform_finish

    def late(service, run_id):
        threading.Timer(0.5, inform_finish, (service, run_id)).start()

    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setattr(ServiceConnection, "inform_finish", late)
    track_one(tmp_path)
    assert len(offline_runs(tmp_path)[0]["artifacts"]) == 2


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ({"a": ["/home/ann/my data/w.csv", "~/w.csv", "/w.csv", 3]}, {"a": ["w.csv", "w.csv", "w.csv", 3]}),
        ('File "/srv/it\'s/own.py", line 3\nC:\\Users\\ann\\w.csv is empty', 'File "own.py", line 3\nw.csv is empty'),
        (["Europe/Lisbon", "%d/%m/%Y", "kWh / h", "/"], ["Europe/Lisbon", "%d/%m/%Y", "kWh / h", "/"]),
    ],
)
def test_folders_are_left_out_of_values(given, sent):
    assert without_folders(given) == sent


def test_a_record_of_several_blocks_follows_its_folder_and_a_damaged_one_is_left_alone(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    (tmp_path / "old").mkdir()
    track_one(tmp_path / "old", long="x" * 70_000, file=str(tmp_path / "w.csv"))
    new = (tmp_path / "old").rename(tmp_path / "new")
    (log,) = offline_logs(new)
    whole = log.read_bytes()
    log.write_bytes(whole[:-3])
    assert point_at_own_folder(log) == [] and log.read_bytes() == whole[:-3]
    log.write_bytes(whole)
    assert point_at_own_folder(log) == []
    # W&B's own command, from another folder, as after `job fetch`.
    command("wandb", "sync", log.parent, env=environment(), cwd=tmp_path)
    tracked = server.run("one")
    assert server.artifact(f"model-{tracked['name']}") == {"model.json": b"{}"}
    assert json.loads(tracked["config"])["file"]["value"] == "w.csv"
    assert server.history("one")[0]["loss"] == 0.5
    (new / "model.json").unlink()
    assert point_at_own_folder(log) == ["model.json"]


def test_sync_wants_a_tracked_folder_that_is_at_rest(tmp_path):
    (record := tmp_path / "run" / "wandb" / "offline-run-1").mkdir(parents=True)
    (tmp_path / "run" / "run.json").touch()
    with pytest.raises(InputError, match="holds no offline runs"):
        fl_energy.sync(tmp_path / "run")
    (record / "run-1.wandb").touch()
    with sole_writer(tmp_path / "run"):
        for folder, cause in {tmp_path: "not the folder of a run", tmp_path / "run": "Another command"}.items():
            with pytest.raises(InputError, match=cause):
                fl_energy.sync(folder)


@pytest.mark.by_hand
@pytest.mark.parametrize("refused", ["UpsertBucket", "CreateArtifact", "login"])
def test_what_the_server_refuses_is_kept_for_sync(server, tmp_path, caplog, monkeypatch, refused):
    server.refused.add(refused)
    with monkeypatch.context() as patch:
        if refused == "login":
            patch.delenv("WANDB_API_KEY")
            patch.setenv("NETRC", str(tmp_path / "none"))
        track_one(tmp_path)
        assert "Tracking goes on offline" in caplog.text and "fl-energy sync" in caplog.text
        with pytest.raises(RunError, match="1 of 1 runs were not sent"):
            fl_energy.sync(tmp_path)
    server.refused.clear()
    assert fl_energy.sync(tmp_path) == 1 and server.artifact(f"model-{server.run('one')['name']}")


@pytest.mark.by_hand
def test_seeds_do_not_wait_for_each_other_and_catch_up_after_an_outage(server, fleet, tmp_path, monkeypatch, caplog):
    close, complete = Trackers.close, []

    def back_at_the_end(tracker):
        complete.append(fl_energy.open_run(tmp_path).status)
        server.up.set()
        close(tracker)

    server.up.clear()
    monkeypatch.setattr(Trackers, "close", back_at_the_end)
    quick_run(fleet, tmp_path, tracking__mode="online", seeds=[0, 1])
    assert complete == ["complete"] * 2 and "fl-energy sync" not in caplog.text
    assert [one["exitcode"] for one in server.runs.values()] == [0] * len(offline_logs(tmp_path))


@pytest.mark.by_hand
def test_a_resumed_run_goes_on_online(server, fleet, tmp_path, monkeypatch):
    interrupt_at_checkpoint(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path, tracking__mode="online")
    assert server.run(FEDAVG)["exitcode"] == 1
    assert_has_all_of(server, fl_energy.resume(tmp_path, quiet=True))


@pytest.mark.by_hand
def test_a_study_over_files_arrives_without_their_paths(server, fleet, tmp_path):
    files = [shutil.copy(fleet / "weather" / "station.csv", tmp_path / name) for name in ("a.csv", "b.csv")]
    base = quick_experiment(shutil.copy(fleet / "site0.csv", tmp_path), tracking__mode="online").model_dump(mode="json")
    study = {"experiment": base, "space": {"data.weather": list(map(str, files))}, "searcher": "grid"}
    fl_energy.tune(study | {"out": tmp_path / "study"}, quiet=True)
    searched = [json.loads(server.run(f"trial {n}")["config"])["searched"]["value"]["data.weather"] for n in (0, 1)]
    assert sorted(searched) == ["a.csv", "b.csv"] and server.run("summary")["exitcode"] == 0
    assert_no_paths(server, tmp_path)
