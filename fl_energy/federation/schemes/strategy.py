"""One shared model, trained by the clients and aggregated by one of Flower's strategies."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, cast

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid, strategy

from fl_energy.config import FederationSettings
from fl_energy.data.windows import join_windows
from fl_energy.errors import RunError
from fl_energy.federation.link import Link
from fl_energy.federation.messages import Content, Task, from_array_record, to_array_record, to_config_record
from fl_energy.federation.participant import Participant, client_action
from fl_energy.federation.schemes.base import RoundOutcome, Scheme
from fl_energy.models.network import Network
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.epochs import require_finite, train_epoch

# The message types and keys of Flower's strategies.
TRAIN = "train"
VALIDATE = "evaluate"
WEIGHT = "num-examples"
# Flower's default would wait for a second node for ever.
ANY_COHORT: dict[str, Any] = {"min_train_nodes": 1, "min_available_nodes": 1}


@dataclass(frozen=True)
class _Cohort:
    """All that a strategy sees of the grid. Flower samples with the global `random`, so we sample first."""

    node_ids: list[int]

    def get_node_ids(self) -> list[int]:
        return self.node_ids


class StrategyScheme(Scheme):
    family = Network
    tolerates_failures: ClassVar[bool] = False

    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        super().__init__(link, task, checkpoints)
        self.settings = task.method.federation
        self.strategy = self.make_strategy(self.settings)
        self.weights = task.new_model().weights()
        self.best = BestSoFar(self.settings.patience)

    @abstractmethod
    def make_strategy(self, settings: FederationSettings) -> strategy.FedAvg: ...

    @property
    def max_rounds(self) -> int:
        return self.settings.rounds

    @property
    def stopped_early(self) -> bool:
        return self.best.out_of_patience

    def play_round(self, number: int) -> RoundOutcome:
        cohort = self.cohort(number)
        config = to_config_record({"task": self.task})
        messages = self.strategy.configure_train(
            number, to_array_record(self.weights), config, cast(Grid, _Cohort(cohort))
        )
        replies = self.link.exchange(messages, tolerate_failures=self.tolerates_failures)
        if not self._enough(len(replies), len(cohort)):
            return RoundOutcome(math.nan, math.nan, len(replies))
        arrays, metrics = self.strategy.aggregate_train(number, replies)
        assert arrays is not None and metrics is not None
        # FedAdam hands back float64, which would double the bytes.
        self.weights = {name: array.astype(np.float32) for name, array in from_array_record(arrays).items()}
        return RoundOutcome(cast(float, metrics["loss"]), self._validate(), len(replies))

    def finish(self) -> Arrays:
        if not self.best.weights:
            raise RunError(
                f"{self.task.method.label}: no round had enough replies. "
                "Check the clients, or lower federation.min_replies."
            )
        return self.best.weights

    def snapshot(self) -> Snapshot:
        return Snapshot({"weights": self.weights}) | self.best.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.weights = snapshot.groups["weights"]
        self.best.restore(snapshot)

    def _enough(self, answered: int, asked: int) -> bool:
        return answered / asked >= self.settings.min_replies

    def _validate(self) -> float:
        request = Content(self.weights, facts={"task": self.task}).to_records()
        messages = [Message(request, node_id, VALIDATE) for node_id in self.link.clients]
        replies = self.link.exchange(messages, tolerate_failures=self.tolerates_failures)
        if not self._enough(len(replies), len(messages)):
            return math.nan
        numbers = [Content.of(reply).numbers for reply in replies]
        loss = require_finite(fmean([one["loss"] for one in numbers], [one["sites"] for one in numbers]))
        self.best.observe(loss, self.weights)
        return loss


@client_action(TRAIN)
def train_shared_model(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    windows = join_windows([site.train for site in sites.values()])
    model = cast(Network, task.new_model()).load_weights(request.arrays)
    model.pull_towards(request.arrays, request.facts.get("proximal-mu", 0.0))
    per_round = task.method.federation.local_epochs
    done = (request.facts["server-round"] - 1) * per_round
    losses = [
        train_epoch(model, windows, epoch, derive_seed(task.seed, participant.settings.name, epoch))
        for epoch in range(done + 1, done + per_round + 1)
    ]
    return Content(model.weights(), {WEIGHT: len(windows), "loss": fmean(losses)})


@client_action(VALIDATE)
def validate_shared_model(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    model = task.new_model().load_weights(request.arrays)
    loss = fmean(model.loss_on(site.validation) for site in sites.values())
    return Content(numbers={"loss": loss, "sites": len(sites)})
