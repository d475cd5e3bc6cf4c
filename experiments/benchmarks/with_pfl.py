"""A contender of rounds.py: pfl-research, with a process per core. It is spared the validation after each round."""

import os
import time
from functools import partial
from typing import Any

import torch
import workload
from pfl.aggregate.simulate import SimulatedBackend
from pfl.aggregate.weighting import WeightByDatapoints
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data import FederatedDataset, get_user_sampler
from pfl.data.dataset import Dataset
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics, Weighted
from pfl.model.pytorch import PyTorchModel

FOLDER, SITES = os.environ["FOLDER"], int(os.environ["SITES"])


class Net(workload.Net):
    def metrics(self, *batch: torch.Tensor) -> dict[str, Weighted]:
        return {"loss": Weighted(self.loss(*batch).item(), 1)}


class Clock(TrainingProcessCallback):
    ends: list[float] = []

    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        self.ends.append(time.perf_counter())
        return False, Metrics()


def shuffled(site: int) -> Dataset:
    data = workload.windows(FOLDER, site, "train")
    order = torch.randperm(len(data[0]))
    return Dataset([part[order] for part in data], user_id=str(site))


if __name__ == "__main__":
    net = Net()
    net.load_state_dict(workload.initial_weights(FOLDER))
    model = PyTorchModel(net, partial(torch.optim.Adam, fused=True), torch.optim.SGD(net.parameters(), 1.0))
    sites = FederatedDataset(shuffled, get_user_sampler("minimize_reuse", list(range(SITES))))
    FederatedAveraging().run(
        NNAlgorithmParams(workload.ROUNDS, evaluation_frequency=10**6, train_cohort_size=SITES, val_cohort_size=None),
        SimulatedBackend(sites, None, [WeightByDatapoints()]),
        model,
        NNTrainHyperParams(local_num_epochs=1, local_learning_rate=workload.RATE, local_batch_size=workload.BATCH),
        NNEvalHyperParams(local_batch_size=None),
        [Clock()],
    )
    if os.environ["RANK"] == "0":
        workload.hand_in(FOLDER, SITES, Clock.ends, net.state_dict())
