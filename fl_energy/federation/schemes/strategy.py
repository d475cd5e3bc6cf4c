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

from fl_energy.config.federation_settings import FederationSettings
from fl_energy.data.windows import join_windows
from fl_energy.errors import DivergedError, RunError
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.private_updates import private_update
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import WEIGHT, Content, to_array_record, to_config_record
from fl_energy.federation.schemes.faults import collect_updates
from fl_energy.federation.schemes.private_rounds import PrivateRounds
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme
from fl_energy.models.network import VECTOR, Network
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.learner import Epoch, Learner, require_finite
from fl_energy.training.scheduling import Training, trained_in_turn
from fl_energy.training.task import Task

# The message types of Flower's strategies.
TRAIN = "train"
VALIDATE = "evaluate"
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
    averages_weights = True
    train_type: ClassVar[str] = TRAIN

    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        super().__init__(link, task, checkpoints)
        self.settings = task.method.federation
        self.strategy = self.make_strategy(self.settings)
        self.weights = task.network.initial
        self.best = BestSoFar(self.settings.patience)
        self._private = PrivateRounds(link, task, self.cohort) if task.method.privacy.on else None
        # By client: its latest validation loss, and its number of sites.
        self._validated: dict[str, tuple[float, float]] = {}
        self._ruined_in: int | None = None

    @abstractmethod
    def make_strategy(self, settings: FederationSettings) -> strategy.FedAvg: ...

    @property
    def max_rounds(self) -> int:
        return self._private.max_rounds if self._private else self.settings.rounds

    @property
    def stopped_early(self) -> bool:
        return self.best.out_of_patience or self._ruined_in is not None

    def play_round(self, number: int) -> RoundOutcome:
        try:
            return self._play(number)
        except DivergedError:
            # Where garbage was asked for, the damage is the result.
            if not (self.task.method.faults.garbage and self.best.weights):
                raise
            self._ruined_in = number
            return RoundOutcome(math.nan, math.nan, 0)

    def finish(self) -> Arrays:
        if not self.best.weights:
            raise RunError(
                f"{self.task.method.label}: no round had enough replies. "
                "Check the clients, or lower federation.min_replies."
            )
        return self.task.network.load_weights(self.best.weights).weights()

    def details(self) -> dict[str, Any]:
        ruin = {"diverged_in_round": self._ruined_in} if self._ruined_in else {}
        return ruin | (self._private.details() if self._private else {})

    def snapshot(self) -> Snapshot:
        facts = {
            "validated": self._validated,
            "ruined_in": self._ruined_in,
            "private": self._private and self._private.state,
        }
        return Snapshot({"weights": {VECTOR: self.weights}}, facts) | self.best.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.weights = snapshot.groups["weights"][VECTOR]
        self._validated, self._ruined_in = snapshot.facts["validated"], snapshot.facts["ruined_in"]
        self.best.restore(snapshot)
        if self._private:
            self._private.state = snapshot.facts["private"]

    def _play(self, number: int) -> RoundOutcome:
        private = self._private
        cohort = private.begin(number) if private else self.cohort(number)
        config = to_config_record({"task": self.task} | (private.instructions() if private else {}))
        arrays = to_array_record({VECTOR: self.weights})
        messages = list(self.strategy.configure_train(number, arrays, config, cast(Grid, _Cohort(cohort))))
        for message in messages:
            message.metadata.message_type = self.train_type
        replies = collect_updates(self.link, self.task, messages, len(self.weights))
        if not self._enough(len(replies), len(cohort)):
            return RoundOutcome(math.nan, math.nan, len(replies))
        counted = [private.as_one_reply(self.weights, replies, messages[0])] if private else replies
        merged, metrics = self.strategy.aggregate_train(number, counted)
        assert merged is not None and metrics is not None
        # FedAdam hands back float64, which would double the bytes.
        self.weights = merged[VECTOR].numpy().astype(np.float32)
        if private:
            self.best.weights = {VECTOR: private.smoothed(self.best.weights.get(VECTOR, self.weights), self.weights)}
            return RoundOutcome(math.nan, math.nan, len(replies))
        return RoundOutcome(cast(float, metrics["loss"]), self._validate(), len(replies))

    def _enough(self, answered: int, asked: int) -> bool:
        return answered / asked >= self.settings.min_replies

    def _validate(self) -> float:
        request = Content({VECTOR: self.weights}, facts={"task": self.task}).to_records()
        messages = [Message(request, node_id, VALIDATE) for node_id in self.link.clients]
        replies = self.link.exchange(messages, optional=True, deadline=self.settings.deadline)
        if not self._enough(len(replies), len(messages)):
            return math.nan
        # A missing client counts with its last loss, or a round would look best because a hard site was away.
        for reply in replies:
            numbers = cast(dict[str, float], reply.content["metrics"])
            self._validated[self.link.clients[reply.metadata.src_node_id]] = numbers["loss"], numbers["sites"]
        losses, sites = zip(*self._validated.values(), strict=True)
        loss = require_finite(fmean(losses, sites))
        self.best.observe(loss, {VECTOR: self.weights})
        return loss


@client_action(TRAIN)
def train_shared_model(participant: Participant, request: Content) -> Training[Content]:
    task, sites = participant.take_on(request)
    shared, windows = request.arrays[VECTOR], join_windows([site.train for site in sites.values()])
    learner = Learner(task.network, windows, shared, request.facts.get("proximal-mu", 0.0), shared)
    per_round = task.method.federation.local_epochs
    done = (request.facts["server-round"] - 1) * per_round
    epochs = [
        Epoch(learner, number, derive_seed(task.seed, participant.settings.name, number))
        for number in range(done + 1, done + per_round + 1)
    ]
    if task.method.privacy.on:
        # The loss and the number of windows are withheld.
        update = yield from private_update(participant, request, epochs)
        return Content({VECTOR: (shared + update).astype(np.float32)}, {WEIGHT: 1, "loss": math.nan})
    loss = yield from trained_in_turn(epochs)
    return Content({VECTOR: learner.weights}, {WEIGHT: len(windows), "loss": loss})


@client_action(VALIDATE)
def validate_shared_model(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    model = task.network.load_weights(request.arrays)
    loss = fmean(model.loss_on(site.validation) for site in sites.values())
    return Content(numbers={"loss": loss, "sites": len(sites)})
