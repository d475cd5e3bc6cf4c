"""What is logged, where it goes, and the dashboard."""

import time

import pandas as pd
import pytest
import requests
import torch
from flwr.serverapp.strategy import FedAvg
from pytorch_lightning import LightningModule
from pytorch_lightning.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fl_energy
from fl_energy.reporting import progress_lines
from tests.fleet import quick_experiment, quick_run
from tests.processes import free_port, wait_until
from tests.test_resume import interrupt_at_checkpoint


class Talkative(LightningModule):
    def __init__(self, shape):
        super().__init__()
        self.head = torch.nn.Linear(1, shape.horizon)

    def forward(self, past, ahead):
        return self.head(past[:, -1, :1]).unsqueeze(-1)

    def training_step(self, batch):
        self.log("twice_the_epoch", 2.0 * self.current_epoch)
        return (self(*batch[:2])[..., 0] - batch[2]).square().mean()

    def validation_step(self, batch):
        self.log("squared", (self(*batch[:2])[..., 0] - batch[2]).square().mean(), batch_size=len(batch[2]))


@pytest.fixture
def plugins(tmp_path):
    """Returns how many rows history.csv had in each round."""
    rows = []

    class Counting(FedAvg):
        def aggregate_train(self, number, replies):
            if (file := tmp_path / "history.csv").exists():
                rows.append(len(pd.read_csv(file)))
            arrays, metrics = super().aggregate_train(number, replies)
            metrics["tenfold"] = 10 * number
            return arrays, metrics

    fl_energy.model("talkative")(Talkative)
    fl_energy.strategy("counting")(Counting)
    return rows


def events_of(run, label):
    (folder,) = (run.path / "tensorboard").glob(f"{label.replace(':', '-')}-*")
    return EventAccumulator(str(folder)).Reload()


def test_what_plugins_log_reaches_the_history_and_every_logger(fleet, tmp_path, plugins, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    own, chosen = (
        CSVLogger(tmp_path.with_name("own-logger")),
        ["talkative:counting", "talkative:local", "talkative:pooled"],
    )
    run = quick_run(
        fleet, tmp_path, methods=chosen, horizon=1, tracking={"loggers": ["tensorboard", "csv", "mlflow", own]}
    )
    assert plugins[-3:] == [0, 1, 2] and not (tmp_path / "wandb").exists()
    assert run.history["model/twice_the_epoch"].tolist() == [0, 2, 4] * 3
    pd.testing.assert_series_equal(
        run.history["model/squared"], run.history["validation_loss"], check_names=False, rtol=1e-4
    )
    events, expected = events_of(run, chosen[0]), [10, 20, 30]
    assert (
        run.history["strategy/tenfold"].dropna().tolist()
        == [one.value for one in events.Scalars("strategy/tenfold")]
        == expected
    )
    by_client = [events.Scalars(f"clients/{name}")[-1].value for name in ("alder", "birch", "cedar")]
    assert sum(by_client) / 3 == pytest.approx(run.history["validation_loss"][2])
    assert events.Scalars("test/nrmse")[0].value == pytest.approx(run.summary().loc[chosen[0], "nrmse"])
    assert events.Images("forecasts")
    (file,) = (tmp_path / "csv").glob("talkative-counting-*/metrics.csv")
    assert pd.read_csv(file)["strategy/tenfold"].dropna().tolist() == expected
    assert pd.read_csv(f"{own.log_dir}/metrics.csv")[f"{chosen[0]}/strategy/tenfold"].dropna().tolist() == expected

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    (found,) = client.search_runs(
        [client.get_experiment_by_name("fl-energy").experiment_id], f"run_name = '{chosen[0]}'"
    )
    assert [one.value for one in client.get_metric_history(found.info.run_id, "strategy/tenfold")] == expected
    assert found.data.params["federation.rounds"] == "3" and found.info.status == "FINISHED"


@pytest.mark.parametrize("protection", [{"privacy__epsilon": 4}, {"federation__secure": True}])
def test_protected_sites_send_nothing_of_it_and_the_run_says_so(fleet, tmp_path, plugins, protection):
    run = quick_run(fleet, tmp_path, methods=["talkative:fedavg"], tracking={"loggers": "tensorboard"}, **protection)
    tags = events_of(run, "talkative:fedavg").Tags()["scalars"]
    assert not [tag for tag in tags if tag.startswith(("model/", "clients/"))]
    assert any("sites send nothing that it logs" in warning for warning in run.record["warnings"])
    if "privacy__epsilon" in protection:
        spent = run.history["epsilon"]
        assert spent.diff().min() > 0 and spent.iloc[-1] == run.summary().loc["talkative:fedavg", "epsilon"] <= 4


def test_a_validation_step_that_fails_gets_a_warning_and_changes_nothing(fleet, tmp_path):
    fl_energy.model("fine")(Talkative)
    fl_energy.model("broken")(type("Broken", (Talkative,), {"validation_step": lambda self, batch: 1 / 0}))
    run = quick_run(fleet, tmp_path, methods=["fine:fedavg", "broken:fedavg"], federation__rounds=1)
    assert "fails in its validation_step" in run.record["warnings"][-1]
    assert run.history["validation_loss"].nunique() == 1 and run.history["model/validation_step_failed"].sum() == 1


def test_a_history_that_a_kill_has_cut_and_the_curves_come_out_whole(fleet, tmp_path, monkeypatch):
    interrupt_at_checkpoint(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quick_run(
            fleet, tmp_path, methods=[{"method": "ffnn:fedavg", "label": '=a,"b'}], tracking={"loggers": "tensorboard"}
        )
    file = tmp_path / "history.csv"
    assert pd.read_csv(file)[["method", "round"]].to_numpy().tolist() == [
        ["'=a,\"b", 1],
        ["'=a,\"b", 2],
    ]
    file.write_text(file.read_text() + "\"'=a,")
    run = fl_energy.resume(tmp_path, quiet=True)
    assert [one.value for one in events_of(run, "=a-b").Scalars("train_loss")] == pytest.approx(
        list(run.history["train_loss"])
    )


def test_a_log_gets_lines_with_the_round_the_loss_and_the_time_left(fleet, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress_lines, "_SECONDS_BETWEEN_LINES", 0.005)

    @fl_energy.strategy("slow")
    class Slow(FedAvg):
        def aggregate_train(self, number, replies):
            time.sleep(0.05)
            return super().aggregate_train(number, replies)

    run = fl_energy.run(quick_experiment(fleet, out=tmp_path, methods=["ffnn:slow"]))
    log, loss = capsys.readouterr().err, run.history["validation_loss"][1]
    assert f"Progress: ffnn:slow, round 2 of 3, validation loss {loss:.5f}, about " in log
    assert progress_lines.latest_progress(log).startswith("ffnn:slow, round")


@pytest.mark.slow
def test_the_dashboard_finds_runs_that_begin_later_and_answers_only_this_machine(fleet, tmp_path):
    with fl_energy.dashboard(tmp_path, port := free_port()) as urls:
        url = urls["TensorBoard"]
        quick_run(fleet, tmp_path / "$HOME" / "first", tracking={"loggers": "tensorboard"})

        def curve():
            names = [name for name in requests.get(f"{url}data/runs").json() if "fedavg" in name]
            answer = requests.get(f"{url}data/plugin/scalars/scalars", {"run": names[:1], "tag": "validation_loss"})
            return answer.json() if answer.ok else []

        wait_until(lambda: len(curve()) == 3, 30)
        assert url == f"http://127.0.0.1:{port}/" and "reloading.js" in requests.get(url).text
        assert requests.get(url, headers={"Host": f"elsewhere.example:{port}"}).status_code == 403
        with pytest.raises(fl_energy.InputError, match="is in use"), fl_energy.dashboard(tmp_path, port):
            pass
