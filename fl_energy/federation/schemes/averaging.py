"""One shared model, trained by the clients and aggregated by one of Flower's strategies."""

import logging
import math
from typing import Any

from fl_energy.config.schemes import Sends
from fl_energy.data.windows.windows import join_windows
from fl_energy.errors import DivergedError, InputError, RunError
from fl_energy.federation.aggregation.chain import Chain
from fl_energy.federation.aggregation.client_side import trained_update
from fl_energy.federation.aggregation.strategy_adapter import first_shared, state_is_lost
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import MessageType
from fl_energy.federation.protocol.updates import RoundRequest, Update
from fl_energy.federation.schemes.round_plans import PrivateRounds, ValidatedRounds
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.models.networks.network import VECTOR, buffers_in
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.scheduling import Training
from fl_energy.training.stored_state import UnstorableError

TRAIN = MessageType("train", RoundRequest, Update, Sends.WEIGHTS)


@scheme("fault-tolerant")
class Averaging(Scheme):
    """Every registered strategy is this scheme too."""

    train_type = TRAIN

    def set_up(self) -> None:
        link, task, private = self.link, self.task, self.task.method.privacy.on
        self._chain, self._shared = Chain(link, task, self.sums), first_shared(task)
        self.plan = (
            PrivateRounds(link, task, self.cohort) if private else ValidatedRounds(link, task, self.cohort, self.sums)
        )
        self.max_rounds = self.plan.max_rounds
        self._ruined_in: int | None = None

    @property
    def stopped_early(self) -> bool:
        return self.plan.best.out_of_patience or self._ruined_in is not None

    def go_on_from(self, shared: Arrays) -> None:
        network = self.task.network.load_weights(shared)
        self._shared = {name: network.buffers().get(name, network.vector()) for name in self._shared}

    def play_round(self, number: int) -> RoundOutcome:
        try:
            aggregate = self._chain.play(self.train_type, *self.plan.begin(number, self._shared))
            if aggregate.weights is None:
                return RoundOutcome(math.nan, math.nan, aggregate.answered)
            self._shared = aggregate.weights
            return RoundOutcome(aggregate.loss, self.plan.end(number, self._shared, aggregate), aggregate.answered)
        except DivergedError:
            # Where garbage was asked for, the damage is the result.
            if not (self.task.method.faults.garbage and self.plan.best.weights):
                raise
            self._ruined_in = number
            return RoundOutcome(math.nan, math.nan, 0)

    def finish(self) -> Arrays:
        if not self.plan.best.weights:
            raise RunError(
                f"{self.task.method.label}: no round had enough replies. "
                "Check the clients, or lower federation.min_replies."
            )
        return self.task.network.load_weights(self.plan.best.weights).weights()

    def details(self) -> dict[str, Any]:
        return ({"diverged_in_round": self._ruined_in} if self._ruined_in else {}) | self.plan.details()

    def snapshot(self) -> Snapshot:
        own = Snapshot({"weights": self._shared}, {"ruined_in": self._ruined_in})
        return own | self.plan.snapshot() | self._strategy_state()

    def restore(self, snapshot: Snapshot) -> None:
        self._shared = {name: snapshot.groups["weights"][name] for name in self._shared}
        self._ruined_in = snapshot.facts["ruined_in"]
        self.plan.restore(snapshot)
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
    task, sites = participant.take_on(request)
    shared, per_round = request.arrays[VECTOR], task.method.federation.local_epochs
    learner = Learner(
        task.network,
        join_windows([site.train for site in sites.values()]),
        shared,
        pull=request.proximal_mu,
        anchor=shared,
        buffers=buffers_in(request.arrays),
        epochs=task.method.federation.rounds * per_round,
        validation_losses=request.validation_losses,
    )
    numbers = range((request.round - 1) * per_round + 1, request.round * per_round + 1)
    epochs = [Epoch(learner, number, derive_seed(task.seed, participant.settings.name, number)) for number in numbers]
    return trained_update(participant, request, epochs)
