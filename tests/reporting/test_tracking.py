import json
from pathlib import Path

import pytest
import wandb

import fl_energy
from tests.fleet import SITES, methods, quick_run
from tests.reporting.wandb_files import offline_runs
from tests.test_resume import interrupt_at_checkpoint

pytestmark = pytest.mark.slow


def losses(tracked):
    return [row["validation_loss"] for row in tracked["history"] if "validation_loss" in row]


def test_each_method_has_a_run_with_config_curves_table_and_model(fleet, tmp_path, monkeypatch):
    # The experiment decides, not a variable left over from other work. The address is a closed local port.
    monkeypatch.setenv("WANDB_MODE", "online")
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    run = quick_run(fleet, tmp_path, methods=methods("local", "fedavg"), tracking={})
    tracked = {one["name"]: one for one in offline_runs(run.path)}
    assert set(tracked) == set(run.methods) and len({one["group"] for one in tracked.values()}) == 1
    fedavg = tracked["lstm:fedavg"]
    assert (fedavg["config"]["federation"]["rounds"], fedavg["config"]["window"]) == (3, 4)
    assert losses(fedavg) == run.history.query("method == 'lstm:fedavg'")["validation_loss"].tolist()
    assert fedavg["summary"]["test/nrmse"] == pytest.approx(run.summary().loc["lstm:fedavg", "nrmse"])
    table = json.loads(next(fedavg["folder"].glob("files/media/table/sites*")).read_text())
    assert {row[0] for row in table["data"]} == set(SITES)
    (model,) = (artifact for artifact in fedavg["artifacts"] if artifact.type == "model")
    assert {entry.path for entry in model.manifest.contents} == {"model.json", "shared.safetensors"}
    for artifact in fedavg["artifacts"]:
        assert all(Path(entry.local_path).is_relative_to(run.path) for entry in artifact.manifest.contents)


def test_a_resumed_method_still_has_one_whole_run(fleet, tmp_path, monkeypatch):
    interrupt_at_checkpoint(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path, tracking={})
    run = fl_energy.resume(tmp_path, quiet=True)
    tracked = offline_runs(run.path)
    assert sorted(one["name"] for one in tracked) == sorted(run.methods)
    assert [losses(one) for one in tracked if losses(one)] == [run.history["validation_loss"].tolist()]


@pytest.mark.parametrize(("owner", "name"), [(wandb, "init"), (wandb.Run, "log"), (wandb.Run, "log_artifact")])
def test_a_tracking_failure_loses_nothing(full_run, fleet, tmp_path, monkeypatch, caplog, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: 1 / 0)
    run = quick_run(fleet, tmp_path, tracking={})
    assert run.status == "complete" and run.predictions("lstm:fedavg").equals(full_run.predictions("lstm:fedavg"))
    assert caplog.text.count("The run goes on without tracking") == 1
