"""One shared model, trained by the clients and aggregated by one of Flower's strategies."""

import logging
import math
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, cast

import numpy as np
from flwr.app import Message

from fl_energy.config.registry import STRATEGIES
from fl_energy.config.schemes import Sends
from fl_energy.data.windows.windows import join_windows
from fl_energy.errors import DivergedError, InputError, Refusal, RunError
from fl_energy.federation.aggregation.at_site import private_update
from fl_energy.federation.aggregation.faults import collect_updates
from fl_energy.federation.aggregation.private_rounds import PrivateRounds
from fl_energy.federation.aggregation.secure_rounds import (
    as_reply,
    loss_as_term,
    mean_update,
    sums_for,
    turn_of,
    update_as_term,
)
from fl_energy.federation.aggregation.strategy_adapter import build_aggregator, first_shared, state_is_lost
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.secure_replies import summed_as
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import WEIGHT, Content
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.models.networks.network import VECTOR, buffers_in, same_arrays
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.networks.learner import Epoch, Learner, require_finite
from fl_energy.training.networks.scheduling import Training, trained_in_turn
from fl_energy.training.stored_state import UnstorableError
from fl_energy.training.task import Task

# The message types of Flower's strategies.
TRAIN = "train"
VALIDATE = "evaluate"
_BEST = "best so far:"

log = logging.getLogger("fl_energy")


@scheme("fault-tolerant")
class Averaging(Scheme):
    train_type: ClassVar[str] = TRAIN

    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        super().__init__(link, task, checkpoints)
        self.settings = task.method.federation
        name = str(task.method.scheme)
        self._aggregator = build_aggregator(name if name in STRATEGIES.entries else "fedavg", task, list(link.clients))
        self._shared = first_shared(task)
        # By round, for a scheduler of the model's own.
        self._losses: dict[int, float] = {}
        self.best = BestSoFar(self.settings.patience)
        self._private = PrivateRounds(link, task, self.cohort) if task.method.privacy.on else None
        self._sums = sums_for(link, task)
        # By client: its latest validation loss, and its number of sites.
        self._validated: dict[str, tuple[float, float]] = {}
        self._ruined_in: int | None = None

    @property
    def max_rounds(self) -> int:
        return self._private.max_rounds if self._private else self.settings.rounds

    @property
    def stopped_early(self) -> bool:
        return self.best.out_of_patience or self._ruined_in is not None

    def go_on_from(self, shared: Arrays) -> None:
        network = self.task.network.load_weights(shared)
        self._shared = {name: network.buffers().get(name, network.vector()) for name in self._shared}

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
            "losses": list(self._losses.items()),
        }
        return Snapshot({"weights": self._shared}, facts) | self.best.snapshot() | self._strategy_state()

    def restore(self, snapshot: Snapshot) -> None:
        self._shared, self._losses = snapshot.groups["weights"], dict(snapshot.facts.get("losses", ()))
        self._validated, self._ruined_in = snapshot.facts["validated"], snapshot.facts["ruined_in"]
        self.best.restore(snapshot)
        if self._private:
            self._private.state = snapshot.facts["private"]
        if "strategy" in snapshot.facts:
            self._aggregator.restore(snapshot.part("strategy"))
        elif "first_moment" in snapshot.groups:
            # A checkpoint without a strategy's whole state has these two moments of FedAdam or FedYogi.
            moments = {"m_t": snapshot.groups["first_moment"], "v_t": snapshot.groups["second_moment"]}
            vars(self._aggregator.strategy).update(moments)

    def _strategy_state(self) -> Snapshot:
        try:
            return self._aggregator.snapshot().nested("strategy") if self.resumable else Snapshot()
        except UnstorableError as error:
            problem = f"{self.task.method.label}: the {self._aggregator.entry} {state_is_lost(str(error))}"
            if self._private:
                raise InputError(f"{problem}, and private rounds cannot be played twice.") from None
            log.warning("%s, so a resumed run would start this method over.", problem)
            self.resumable = False
            return Snapshot()

    def _play(self, number: int) -> RoundOutcome:
        private = self._private
        cohort = private.begin(number) if private else self.cohort(number)
        facts = {"task": self.task} | (private.instructions() if private else self._schedule_facts(number))
        messages = self._aggregator.requests(number, self._shared, facts, cohort)
        for message in messages:
            message.metadata.message_type = self.train_type
        counted, answered = (self._summed if self._sums else self._collected)(messages, number)
        if not counted:
            return RoundOutcome(math.nan, math.nan, answered)
        # Read first, because some of Flower's strategies empty the replies.
        own_parts = [] if private or self._sums else self._sites_own_parts(counted)
        merged, loss = self._aggregator.merge(number, self._shared, counted)
        if merged is None:
            return RoundOutcome(math.nan, math.nan, answered)
        self._shared = merged | {VECTOR: merged[VECTOR].copy()} if own_parts else merged
        for places, values in own_parts:
            self._shared[VECTOR][places] = values
        if private:
            self.best.weights = {
                VECTOR: private.smoothed(self.best.weights.get(VECTOR, merged[VECTOR]), merged[VECTOR])
            }
            return RoundOutcome(math.nan, math.nan, answered)
        self._losses[number] = self._validate_in_a_sum(number) if self._sums else self._validate()
        return RoundOutcome(loss, self._losses[number], answered)

    def _collected(self, messages: list[Message], number: int) -> tuple[list[Message], int]:
        """What the strategy is shown, if the round counts, and how many answered."""
        replies = collect_updates(self.link, self.task, messages, self._shared)
        if not self._enough(len(replies), len(messages)):
            return [], len(replies)
        if self._private:
            return [as_reply(self._private.of_replies(self._shared[VECTOR], replies), messages[0])], len(replies)
        return replies, len(replies)

    def _summed(self, messages: list[Message], number: int) -> tuple[list[Message], int]:
        assert self._sums
        send = partial(collect_updates, self.link, self.task, shared=self._shared)
        total = self._sums.of(messages, turn_of(self.task, TRAIN, number), send=send)
        if total is None:
            return [], 0
        if self._private:
            mean = self._private.of_total(self._shared[VECTOR], total.values)
        else:
            mean = mean_update(self._shared, total.values)
        return [as_reply(mean, messages[0])], len(total.nodes)

    def _sites_own_parts(self, replies: list[Message]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Places in the vector, and their values. Only its own site trains such a part, so a mean would dilute it."""
        network, parts = self.task.network, []
        for reply in map(Content.of, replies if network.places_of_sites([0]).size else ()):
            places = network.places_of_sites(reply.facts.get("site_rows", []))
            parts.append((places, reply.arrays[VECTOR][places]))
        return parts

    def _schedule_facts(self, number: int) -> dict[str, Any]:
        if not self.task.network.has_own_optimizer:
            return {}
        by_epoch = [math.nan] * ((number - 1) * self.settings.local_epochs)
        for past, loss in self._losses.items():
            by_epoch[past * self.settings.local_epochs - 1] = loss
        return {"validation_losses": by_epoch}

    def _enough(self, answered: int, asked: int) -> bool:
        return answered / asked >= self.settings.min_replies

    def _validate(self) -> float:
        request = Content(self._shared, facts={"task": self.task}).to_records()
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
        self.best.observe(loss, self._shared)
        return loss

    def _validate_in_a_sum(self, number: int) -> float:
        """Where clients may be missing, each tells how far it is from the best model, so that no absence can help."""
        assert self._sums
        best = self.best.weights if self.link.tolerant else {}
        arrays = self._shared | {_BEST + name: one for name, one in best.items()}
        request = Content(arrays, facts={"task": self.task}).to_records()
        messages = [Message(request, node_id, VALIDATE) for node_id in self.link.clients]
        total = self._sums.of(messages, turn_of(self.task, VALIDATE, number))
        if total is None:
            return math.nan
        loss = float(total.values[0] / total.values[1]) + (self.best.loss if best else 0)
        self.best.observe(loss, self._shared)
        return loss


@client_action(TRAIN, Sends.WEIGHTS)
@summed_as(update_as_term)
def train_shared_model(participant: Participant, request: Content) -> Training[Content]:
    task, sites = participant.take_on(request)
    shared, windows = request.arrays[VECTOR], join_windows([site.train for site in sites.values()])
    per_round = task.method.federation.local_epochs
    learner = Learner(
        task.network,
        windows,
        shared,
        pull=request.facts.get("proximal-mu", 0.0),
        anchor=shared,
        buffers=buffers_in(request.arrays),
        epochs=task.method.federation.rounds * per_round,
        validation_losses=request.facts.get("validation_losses", []),
    )
    done = (request.facts["server-round"] - 1) * per_round
    epochs = [
        Epoch(learner, number, derive_seed(task.seed, participant.settings.name, number))
        for number in range(done + 1, done + per_round + 1)
    ]
    if task.method.privacy.on:
        # The loss and the number of windows are withheld.
        update = yield from private_update(participant, request, epochs)
        if not same_arrays(learner.buffers, task.network.initial_buffers):
            raise Refusal(f"{task.method.label}: the model's buffers follow the readings, so it cannot be private.")
        sent = update if task.method.adds_shares_of_noise else (shared + update).astype(np.float32)
        return Content({VECTOR: sent}, {WEIGHT: 1, "loss": math.nan})
    loss = yield from trained_in_turn(epochs)
    rows = {"site_rows": list(map(task.layout.site_number, sites))} if task.layout.sites else {}
    return Content(learner.state, {WEIGHT: len(windows), "loss": loss}, rows)


@client_action(VALIDATE, Sends.LOSSES)
@summed_as(loss_as_term)
def validate_shared_model(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)

    def loss_of(weights: Arrays) -> float:
        model = task.scratch_model().load_weights(weights)
        return fmean(model.loss_on(site.validation) for site in sites.values())

    best = {name.removeprefix(_BEST): one for name, one in request.arrays.items() if name.startswith(_BEST)}
    loss = loss_of({name: one for name, one in request.arrays.items() if not name.startswith(_BEST)})
    return Content(numbers={"loss": loss - loss_of(best) if best else loss, "sites": len(sites)})


def mean_loss(link: Link, task: Task, shared: Arrays, turn: str) -> float:
    """On validation, over all sites. `turn` tells the model from others of the same fit."""
    request = Content(shared, facts={"task": task})
    if sums := sums_for(link, task):
        total, sites = sums.of_all(VALIDATE, request, turn_of(task, VALIDATE, turn)).values
        return float(total / sites)
    replies = [reply.numbers for reply in link.ask_all(VALIDATE, request)]
    return fmean([one["loss"] for one in replies], [one["sites"] for one in replies])
