"""Who trains in a round of averaging, what they are told, and which weights the rounds end with."""

import math
from collections.abc import Callable
from statistics import fmean
from typing import Any

from fl_energy.config.schemes import Sends
from fl_energy.federation.aggregation.chain import Aggregate
from fl_energy.federation.aggregation.local_round import whole_weights
from fl_energy.federation.aggregation.privacy_account import PrivacyAccountant
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import Losses, MessageType, TaskRequest
from fl_energy.federation.protocol.updates import RoundRequest
from fl_energy.federation.secure.sums import SecureSums, means_over
from fl_energy.models.networks.network import VECTOR
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.networks.learner import require_finite
from fl_energy.training.networks.own_validation import validation_loss
from fl_energy.training.task import Task


class ValidationRequest(TaskRequest):
    # Where weights stay at the clients: the round whose own go with those sent, and with the best ones.
    round: int = 0
    best: int = 0


VALIDATE = MessageType("evaluate", ValidationRequest, Losses, Sends.LOSSES)

_BEST = "best so far:"
# A private model is the mean over this last share of the rounds.
_SMOOTHED_SHARE = 0.25


class ValidatedRounds:
    """All clients validate each round's weights, and the best are kept, or the last."""

    def __init__(self, link: Link, task: Task, cohort: Callable[[int], list[int]], sums: SecureSums | None) -> None:
        self._link, self._task, self._cohort, self._sums = link, task, cohort, sums
        self._settings = task.method.federation
        self.best = BestSoFar(self._settings.patience, keeps_last=self._settings.keep == "last")
        self.max_rounds, self.best_round = self._settings.rounds, 0
        # By round, for a scheduler of the model's own.
        self._losses: dict[int, float] = {}
        # By client: its latest validation loss, and its number of sites.
        self._validated: dict[str, tuple[float, float]] = {}

    def begin(self, number: int, shared: Arrays) -> tuple[RoundRequest, list[int]]:
        epochs, by_epoch = self._settings.local_epochs, []
        if self._task.network.has_own_optimizer:
            by_epoch = [math.nan] * ((number - 1) * epochs)
            for past, loss in self._losses.items():
                by_epoch[past * epochs - 1] = loss
        request = RoundRequest(
            arrays=shared,
            task=self._task,
            round=number,
            validation_losses=by_epoch,
            **self._rounds(best=self.best_round),
        )
        return request, self._cohort(number)

    def end(self, number: int, shared: Arrays, aggregate: Aggregate) -> float:
        """Returns the validation loss."""
        loss = self._validate_in_a_sum(number, shared) if self._sums else self._validate(number, shared)
        if loss is not None:
            self.best.observe(require_finite(loss), shared)
            self.best_round = number if self.best.weights is shared else self.best_round
        self._losses[number] = math.nan if loss is None else loss
        return self._losses[number]

    def details(self) -> dict[str, Any]:
        return {}

    def snapshot(self) -> Snapshot:
        return self.best.snapshot() | Snapshot(
            facts={"validated": self._validated, "losses": [*self._losses.items()], "best_round": self.best_round}
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._validated, self._losses = snapshot.facts["validated"], dict(snapshot.facts.get("losses", ()))
        self.best_round = snapshot.facts.get("best_round", 0)
        self.best.restore(snapshot)

    def _rounds(self, **numbers: int) -> dict[str, Any]:
        """Only a client that has weights of its own needs them."""
        return numbers if self._task.partition.staying else {}

    def _validate(self, number: int, shared: Arrays) -> float | None:
        request = ValidationRequest(arrays=shared, task=self._task, **self._rounds(round=number))
        replies = self._link.ask(VALIDATE, request, optional=True, deadline=self._settings.deadline)
        if len(replies) / len(self._link.clients) < self._settings.min_replies:
            return None
        # A missing client counts with its last loss, or a round would look best because a hard site was away.
        self._validated |= {name: (reply.values[0], reply.weight) for name, reply in replies.items()}
        return fmean(*zip(*self._validated.values(), strict=True))

    def _validate_in_a_sum(self, number: int, shared: Arrays) -> float | None:
        """Where clients may be missing, each tells how far it is from the best model, so that no absence can help."""
        best = self.best.weights if self._link.tolerant else {}
        both = shared | {_BEST + name: one for name, one in best.items()}
        request = ValidationRequest(arrays=both, task=self._task, **self._rounds(round=number, best=self.best_round))
        means = means_over(self._link, self._sums, VALIDATE, request, number, optional=True)
        return means[0] + (self.best.loss if best else 0) if means else None


class PrivateRounds:
    """Picking the best round would spend privacy on validation data. A mean costs none, and evens out noise."""

    def __init__(self, link: Link, task: Task, cohort: Callable[[int], list[int]]) -> None:
        self._task, self._account, self._smoothed = task, PrivacyAccountant(link, task, cohort), 0
        self.best, self.max_rounds, self.details = BestSoFar(None), self._account.max_rounds, self._account.details
        self.best_round = self.max_rounds

    def begin(self, number: int, shared: Arrays) -> tuple[RoundRequest, list[int]]:
        noise, clip, steps = self._account.noise, self._account.clip, self._account.steps
        request = RoundRequest(arrays=shared, task=self._task, round=number, noise=noise, clip=clip, steps=steps)
        return request, self._account.begin(number)

    def end(self, number: int, shared: Arrays, aggregate: Aggregate) -> float:
        self._account.clip, weights = aggregate.next_clip, shared[VECTOR]
        if number > self.max_rounds * (1 - _SMOOTHED_SHARE):
            so_far, self._smoothed = self.best.weights.get(VECTOR, weights), self._smoothed + 1
            weights = so_far + (weights - so_far) / self._smoothed
        self.best.weights = {VECTOR: weights}
        return math.nan

    def snapshot(self) -> Snapshot:
        state = {"round": self._account.round, "clip": self._account.clip, "smoothed": self._smoothed}
        return self.best.snapshot() | Snapshot(facts={"private": state})

    def restore(self, snapshot: Snapshot) -> None:
        state = snapshot.facts["private"]
        self._account.round, self._account.clip, self._smoothed = state["round"], state["clip"], state["smoothed"]
        self.best.restore(snapshot)


def loss_at(participant: Participant, request: TaskRequest, weights: Arrays, number: int = 0) -> float:
    """On validation, over a client's sites. Weights that stay there are those from after that round."""
    task, sites = participant.take_on(request)
    weights = whole_weights(participant, task, weights, number) if number else weights
    return fmean(validation_loss(task.scratch_model().load_weights(weights), one.validation) for one in sites.values())


@answers(VALIDATE)
def validate_shared_model(participant: Participant, request: ValidationRequest) -> Losses:
    best = {name.removeprefix(_BEST): one for name, one in request.arrays.items() if name.startswith(_BEST)}
    latest = {name: one for name, one in request.arrays.items() if not name.startswith(_BEST)}
    loss = loss_at(participant, request, latest, request.round)
    loss -= loss_at(participant, request, best, request.best) if best else 0
    return Losses(values=[loss], weight=len(participant.sites))


def mean_loss(link: Link, task: Task, shared: Arrays, turn: str) -> float:
    """On validation, over all sites. `turn` tells the model from others of the same fit."""
    return means_over(
        link, SecureSums.if_secure(link, task), VALIDATE, ValidationRequest(arrays=shared, task=task), turn
    )[0]
