"""A contender of rounds.py: Flower's Simulation Runtime, with a Lightning Trainer per client or with a plain loop."""

import logging
import os
import time

import pytorch_lightning as pl
import torch
import workload
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation
from torch.utils.data import DataLoader, TensorDataset

from fl_energy.runtime import usable_cpus
from fl_energy.runtime.embedded_ray import embedded_ray
from fl_energy.runtime.flower_internals import switch_off_telemetry

FOLDER, SITES, USE_TRAINER = os.environ["FOLDER"], int(os.environ["SITES"]), os.environ["ENGINE"] == "trainer"
client_app, server_app = ClientApp(), ServerApp()


class Module(pl.LightningModule):
    def __init__(self, net: workload.Net) -> None:
        super().__init__()
        self.net = net

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return self.net.loss(*batch)

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.log("loss", self.net.loss(*batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), workload.RATE, fused=True)


def trainer() -> pl.Trainer:
    logging.disable(logging.WARNING)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return pl.Trainer(max_epochs=1, accelerator="cpu", **quiet)


def task_of(message: Message, context: Context, period: str) -> tuple[Module, tuple[torch.Tensor, ...]]:
    torch.set_num_threads(1)
    net = workload.Net()
    net.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return Module(net), workload.windows(FOLDER, int(context.node_config["partition-id"]), period)


@client_app.train()
def train(message: Message, context: Context) -> Message:
    module, data = task_of(message, context, "train")
    if USE_TRAINER:
        trainer().fit(module, DataLoader(TensorDataset(*data), workload.BATCH, shuffle=True))
    else:
        optimizer = module.configure_optimizers()
        for picks in torch.randperm(len(data[0])).split(workload.BATCH):
            optimizer.zero_grad()
            module.net.loss(*(part[picks] for part in data)).backward()
            optimizer.step()
    reply = {"arrays": ArrayRecord(module.net.state_dict()), "metrics": MetricRecord({"num-examples": len(data[0])})}
    return Message(RecordDict(reply), reply_to=message)


@client_app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    module, data = task_of(message, context, "validation")
    if USE_TRAINER:
        loss = trainer().validate(module, DataLoader(TensorDataset(*data), len(data[0])), verbose=False)[0]["loss"]
    else:
        with torch.no_grad():
            loss = module.net.loss(*data).item()
    return Message(RecordDict({"metrics": MetricRecord({"loss": loss, "num-examples": 1})}), reply_to=message)


@server_app.main()
def main(grid: Grid, context: Context) -> None:
    ends: list[float] = []
    result = FedAvg(min_available_nodes=SITES, min_train_nodes=SITES).start(
        grid,
        ArrayRecord(workload.initial_weights(FOLDER)),
        workload.ROUNDS,
        evaluate_fn=lambda number, arrays: ends.append(time.perf_counter()),
    )
    workload.hand_in(FOLDER, SITES, ends[1:], result.arrays.to_torch_state_dict())


def simulate() -> None:
    """Called from outside, so that the apps travel by name as those of an installed Flower app do."""
    switch_off_telemetry()
    with embedded_ray(usable_cpus()):
        run_simulation(
            server_app, client_app, SITES, backend_config={"client_resources": {"num_cpus": 1, "num_gpus": 0}}
        )
