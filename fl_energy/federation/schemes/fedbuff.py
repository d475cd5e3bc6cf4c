"""FedBuff (Nguyen et al., 2022): the server steps once a buffer of updates has come, and waits for nobody."""

import math
from statistics import fmean
from typing import Any

import numpy as np
from flwr.app import Message

from fl_energy.config.schemes import Sends
from fl_energy.errors import DivergedError, InputError, RunError, listing
from fl_energy.federation.aggregation.arrivals import Arrival, Dispatch, RealArrivals, SimulatedArrivals
from fl_energy.federation.aggregation.chain import Aggregate
from fl_energy.federation.aggregation.client_side import trained_update
from fl_energy.federation.aggregation.defences import Guard
from fl_energy.federation.aggregation.local_round import LocalRound
from fl_energy.federation.aggregation.strategy_adapter import first_shared, merged_buffer
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import WEIGHT, MessageType
from fl_energy.federation.protocol.updates import RoundRequest, Update
from fl_energy.federation.schemes.round_plans import ValidatedRounds, loss_at
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.journal import note
from fl_energy.models.networks.network import VECTOR, buffers_in
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.networks.learner import require_finite
from fl_energy.training.networks.scheduling import Training


class BufferedRequest(RoundRequest):
    validate_first: bool = False


TRAIN_BUFFERED = MessageType("train.buffered", BufferedRequest, Update, Sends.WEIGHTS)


@scheme("fedbuff")
class FedBuff(Scheme):
    """A round is a step of the server. In real time, nobody is waited for to validate, and the last weights count."""

    def set_up(self) -> None:
        link, method = self.link, self.task.method
        at_once, self._is_simulated = method.cohort_size(len(link.clients)), link.tally.clock is not None
        self._buffer = method.federation.buffer or math.ceil(at_once / 3)
        if self._buffer > at_once:
            raise InputError(
                f"{method.label}: federation.buffer is above the {at_once} clients that train at once. Lower it."
            )
        if method.faults.stragglers and not self._is_simulated:
            raise InputError(f"{method.label}: faults.stragglers needs a simulated clock here. Set devices.speed.")
        if method.federation.norm_bound == "median" and self._buffer < 3:
            raise InputError(
                f"{method.label}: the median of {self._buffer} update(s) bounds no attacker. Raise federation.buffer "
                "to 3, or give federation.norm_bound a number."
            )
        devices = link.tally.clock.devices if link.tally.clock else {}
        if instant := [name for name, one in devices.items() if min(one.speed, one.bandwidth) == math.inf]:
            raise InputError(
                f"{method.label}: {listing(instant)} would take no time, and so fill every buffer. Set devices.speed."
            )
        self._shared, self._guard, self.max_rounds = first_shared(self.task), Guard(method), method.federation.rounds
        # The rate falls as FedAvg's does: once for as many updates as there are clients at work.
        decay = method.training.rate_decay ** (self._buffer / at_once)
        self._task_at_clients = self.task.with_method(training=method.training.but(rate_decay=decay))
        self._plan = ValidatedRounds(link, self.task, self.cohort, None)
        self._arrivals = (SimulatedArrivals if self._is_simulated else RealArrivals)(
            link, self.task, at_once, self._request
        )
        # In real time, by client: its latest.
        self._losses: dict[str, float] = {}
        # By client: the last step that had its update.
        self._heard: dict[str, int] = {}

    @property
    def stopped_early(self) -> bool:
        return self._plan.best.out_of_patience

    def go_on_from(self, shared: Arrays) -> None:
        network = self.task.network.load_weights(shared)
        self._shared = {VECTOR: network.vector()} | network.buffers()

    def play_round(self, number: int) -> RoundOutcome:
        arrived = self._arrivals.take(self._buffer, number, self._shared)
        updates = [self.link.read(TRAIN_BUFFERED, one.reply) for one in arrived]
        self._shared = self._stepped(number, arrived, updates)
        self._heard |= {one.dispatch.client: number for one in arrived}
        loss = fmean([one.numbers["loss"] for one in updates], [one.numbers[WEIGHT] for one in updates])
        note({"staleness": fmean(number - one.dispatch.round for one in arrived)})
        if self._is_simulated:
            return RoundOutcome(loss, self._plan.end(number, self._shared, Aggregate(len(updates))), len(updates))
        self._losses |= {one.dispatch.client: own.validation_loss for one, own in zip(arrived, updates, strict=True)}
        validated = require_finite(fmean(self._losses.values()))
        # Until then, the mean moves with who is in it.
        if len(self._losses) == len(self.link.clients):
            self._plan.best.observe(validated, self._shared)
        self._plan.best.weights = self._shared
        return RoundOutcome(loss, validated, len(updates))

    def finish(self) -> Arrays:
        if not self._plan.best.weights:
            raise RunError(f"{self.task.method.label}: no round was validated by enough clients. Check the clients.")
        self._note_the_silent()
        return self.task.network.load_weights(self._plan.best.weights).weights()

    def details(self) -> dict[str, Any]:
        return self._guard.details()

    def snapshot(self) -> Snapshot:
        facts = {"latest": self._losses, "distances": self._guard.distances, "heard": self._heard}
        own = Snapshot({"weights": self._shared}, facts)
        return own | self._plan.snapshot() | self._arrivals.snapshot().nested("arrivals")

    def restore(self, snapshot: Snapshot) -> None:
        self._shared, self._losses = snapshot.groups["weights"], snapshot.facts["latest"]
        self._guard.distances, self._heard = snapshot.facts["distances"], snapshot.facts["heard"]
        self._plan.restore(snapshot)
        self._arrivals.restore(snapshot.part("arrivals"))

    def _note_the_silent(self) -> None:
        """Nobody waits for a client, so its absence would pass unseen."""
        self.link.tally.round = last = max(self._heard.values())
        for node, name in self.link.clients.items():
            if (heard := self._heard.get(name, 0)) < last / 2:
                self.link.note_missing(node, f"no update since step {heard}" if heard else "no update at all")

    def _request(self, dispatch: Dispatch, node: int, weights: Arrays) -> Message:
        request = BufferedRequest(
            arrays=weights,
            task=self._task_at_clients,
            round=dispatch.round,
            turn=dispatch.turn,
            validate_first=not self._is_simulated,
        )
        return Message(request.to_records(), node, TRAIN_BUFFERED.name)

    def _stepped(self, number: int, arrived: list[Arrival], updates: list[Update]) -> Arrays:
        changes = [own.arrays[VECTOR] - one.start[VECTOR] for one, own in zip(arrived, updates, strict=True)]
        changes = (
            self._guard.bounded(changes, [one.dispatch.client for one in arrived]) if self._guard.is_on else changes
        )
        counts = [one.numbers[WEIGHT] for one in updates]
        weighed = [
            change / math.sqrt(1 + number - one.dispatch.round) for change, one in zip(changes, arrived, strict=True)
        ]
        vector = self._shared[VECTOR] + (self.task.method.federation.server_rate or 1) * np.average(weighed, 0, counts)
        for update, change, one in zip(updates, changes, arrived, strict=True):
            places = self.task.network.places_of_sites(update.site_rows)
            vector[places] = (one.start[VECTOR] + change)[places]
        if not np.isfinite(vector := vector.astype(np.float32)).all():
            raise DivergedError("the weights diverged. Lower federation.server_rate.")
        return {VECTOR: vector} | {
            name: merged_buffer(np.stack([one.arrays[name] for one in updates]), counts, None)
            for name in buffers_in(self._shared)
        }


@answers(TRAIN_BUFFERED)
def train_unawaited(participant: Participant, request: BufferedRequest) -> Training[Update]:
    loss = loss_at(participant, request, request.arrays) if request.validate_first else math.nan
    update = yield from trained_update(participant, LocalRound(participant, request))
    return update.model_copy(update={"validation_loss": loss})
