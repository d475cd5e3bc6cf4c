"""One shared model, trained by the clients and aggregated by one of Flower's strategies."""

import logging
import math
from typing import Any

from fl_energy.config.schemes import Sends
from fl_energy.errors import DivergedError, InputError, RunError
from fl_energy.federation.aggregation.chain import Chain
from fl_energy.federation.aggregation.client_side import trained_update
from fl_energy.federation.aggregation.local_round import LocalRound, whole_weights
from fl_energy.federation.aggregation.strategy_adapter import first_shared, state_is_lost
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, MessageType
from fl_energy.federation.protocol.updates import RoundRequest, Update
from fl_energy.federation.schemes.round_plans import PrivateRounds, ValidatedRounds, ValidationRequest
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.models.networks.network import VECTOR
from fl_energy.runs.stored_models import save_weights
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.networks.scheduling import Training
from fl_energy.training.stored_state import UnstorableError

TRAIN = MessageType("train", RoundRequest, Update, Sends.WEIGHTS)
KEEP_OWN = MessageType("train.keep_own", ValidationRequest, Content, Sends.NOTHING)


@scheme("fault-tolerant")
class Averaging(Scheme):
    """Every strategy and every algorithm is this scheme too."""

    train_type = TRAIN

    def set_up(self) -> None:
        link, task, private = self.link, self.task, self.task.method.privacy.on
        self._chain, self._shared = Chain(link, task, self.sums), first_shared(task)
        self.plan = (
            PrivateRounds(link, task, self.cohort) if private else ValidatedRounds(link, task, self.cohort, self.sums)
        )
        self.max_rounds, self.personal = self.plan.max_rounds, self.personal or bool(task.partition.staying)
        self._ruined_in: int | None = None

    @property
    def stopped_early(self) -> bool:
        return self.plan.best.out_of_patience or self._ruined_in is not None

    def go_on_from(self, shared: Arrays) -> None:
        network = self.task.network.load_weights(shared)
        whole = self.task.partition.shared({VECTOR: network.vector()} | network.buffers())
        self._shared = {name: whole[name] for name in self._shared}

    def play_round(self, number: int) -> RoundOutcome:
        try:
            aggregate = self._chain.play(self.train_type, *self.plan.begin(number, self._shared))
            if aggregate.weights is None:
                self.link.tally.void.append(self.link.tally.round)
                return RoundOutcome(math.nan, math.nan, aggregate.answered)
            self._shared = aggregate.weights
            return RoundOutcome(aggregate.loss, self.plan.end(number, self._shared, aggregate), aggregate.answered)
        except DivergedError:
            # Where harm was asked for, the damage is the result.
            faults = self.task.method.faults
            if not ((faults.garbage or faults.attack) and self.plan.best.weights):
                raise
            self._ruined_in = number
            return RoundOutcome(math.nan, math.nan, 0)

    def finish(self) -> Arrays:
        if not self.plan.best.weights:
            raise RunError(
                f"{self.task.method.label}: no round had enough replies. "
                "Check the clients, or lower federation.min_replies."
            )
        best, partition = self.plan.best.weights, self.task.partition
        if partition.staying:
            self.link.ask(KEEP_OWN, ValidationRequest(arrays=best, task=self.task, round=self.plan.best_round))
        return self.task.network.load_weights(partition.joined(best, {})).weights()

    def details(self) -> dict[str, Any]:
        return (
            ({"diverged_in_round": self._ruined_in} if self._ruined_in else {})
            | self.plan.details()
            | self._chain.guard.details()
        )

    def snapshot(self) -> Snapshot:
        own = Snapshot({"weights": self._shared}, {"ruined_in": self._ruined_in, "apart": self._chain.guard.distances})
        return own | self.plan.snapshot() | self._strategy_state()

    def restore(self, snapshot: Snapshot) -> None:
        self._shared = {name: snapshot.groups["weights"][name] for name in self._shared}
        self._ruined_in = snapshot.facts["ruined_in"]
        self.plan.restore(snapshot)
        self._chain.guard.distances = snapshot.facts.get("apart", {})
        if "strategy" in snapshot.facts:
            self._chain.aggregator.restore(snapshot.part("strategy"))
        elif "first_moment" in snapshot.groups:
            # A checkpoint without a strategy's whole state has these two moments of FedAdam or FedYogi.
            moments = {"m_t": snapshot.groups["first_moment"], "v_t": snapshot.groups["second_moment"]}
            vars(self._chain.aggregator.strategy).update(moments)

    def _strategy_state(self) -> Snapshot:
        try:
            return self._chain.aggregator.snapshot().nested("strategy") if self.resumable else Snapshot()
        except UnstorableError as error:
            problem = f"{self.task.method.label}: the {self._chain.aggregator.entry} {state_is_lost(str(error))}"
            if self.task.method.privacy.on:
                raise InputError(f"{problem}, and private rounds cannot be played twice.") from None
            logging.getLogger("fl_energy").warning("%s, so a resumed run would start this method over.", problem)
            self.resumable = False
            return Snapshot()


@answers(TRAIN)
def train_shared_model(participant: Participant, request: RoundRequest) -> Training[Update]:
    return trained_update(participant, LocalRound(participant, request))


@answers(KEEP_OWN)
def keep_own_weights(participant: Participant, request: ValidationRequest) -> Content:
    task = request.task
    weights = task.network.load_weights(whole_weights(participant, task, request.arrays, request.round)).weights()
    for name in participant.sites:
        save_weights(participant.paths.personal_model(task.method.label, name), weights)
    return Content()
