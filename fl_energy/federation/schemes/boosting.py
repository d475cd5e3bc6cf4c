"""Federated boosting: each round the clients fit a few trees on top of the shared ensemble, which takes them all."""

from pathlib import Path
from statistics import fmean
from typing import cast

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, Losses, MessageType, TaskRequest
from fl_energy.federation.schemes.finetune import Finetune
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.federation.secure.sums import means_over
from fl_energy.journal import current_journal, writing_to
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import START, renamed
from fl_energy.runs.stored_models import load_weights, save_weights
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.task import Task
from fl_energy.training.trees.cached_ensemble import CachedEnsemble


class TreeRequest(TaskRequest):
    round: int = 0
    # The best round so far.
    best: int = 0


class Trees(Content):
    rows: int


PROPOSE_START = MessageType("query.tree_start", TreeRequest, Trees, Sends.TREES)
GROW = MessageType("train.trees", TreeRequest, Trees, Sends.TREES)
EXTEND = MessageType("evaluate.trees", TreeRequest, Losses, Sends.LOSSES)


class SharedTrees(Scheme):
    def set_up(self) -> None:
        method, self.max_rounds = self.task.method, self.task.method.federation.rounds
        # Its "weights" are the best round's number: the trees lie in a file per round.
        settings = method.federation
        self._best = BestSoFar(settings.patience or method.training.patience, keeps_last=settings.keep == "last")

    @property
    def stopped_early(self) -> bool:
        return self._best.out_of_patience

    def play_round(self, number: int) -> RoundOutcome:
        if number == 1 and self.start:
            self._best.observe(self._extend(0, self.start)[1], {"round": np.array([0])})
        elif number == 1:
            proposals = self.link.ask(PROPOSE_START, TreeRequest(task=self.task)).values()
            rows = [reply.rows for reply in proposals]
            start = {START: np.average([reply.arrays[START] for reply in proposals], axis=0, weights=rows)}
            _, loss = self._extend(0, start)
            if self.task.shape.pretrained:
                self._best.observe(loss, {"round": np.array([0])})
        replies = self.link.ask(
            GROW, dict.fromkeys(self.cohort(number), TreeRequest(task=self.task, round=number))
        ).values()
        rate = (self.task.method.federation.server_rate or 1.0) / sum(reply.rows for reply in replies)
        trees: Arrays = {}
        for position, reply in enumerate(replies):
            trees |= renamed(reply.arrays, f"{number:05}-{position:05}", rate * reply.rows)
        train_loss, validation_loss = self._extend(number, trees)
        self._best.observe(validation_loss, {"round": np.array([number])})
        return RoundOutcome(train_loss, validation_loss, len(replies))

    def finish(self) -> Arrays:
        rounds = range(self._best_round() + 1)
        return {key: array for number in rounds for key, array in load_weights(self._file(number)).items()}

    def snapshot(self) -> Snapshot:
        return self._best.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self._best.restore(snapshot)

    def _extend(self, number: int, weights: Arrays) -> tuple[float, float]:
        save_weights(self._file(number), weights)
        request = TreeRequest(arrays=weights, task=self.task, round=number, best=self._best_round())
        # The start's losses are no round's.
        with writing_to(current_journal() if number else None):
            train, validation = means_over(self.link, self.sums, EXTEND, request)
        return train, validation

    def _best_round(self) -> int:
        return int(self._best.weights["round"][0]) if self._best.weights else 0

    def _file(self, number: int) -> Path:
        return self.checkpoints / f"trees-{number:05}.safetensors"


@scheme("boosting")
class Boosting(Finetune):
    """With `federation.local_finish`, each site then adds trees of its own."""

    together = SharedTrees

    def own_epochs(self) -> int:
        return super().own_epochs() if self.task.method.federation.local_finish else 0


@answers(PROPOSE_START)
def propose_start(participant: Participant, request: TreeRequest) -> Trees:
    _, cache = _cache_after(participant, request, -1)
    return Trees(arrays={START: cache.model.start_for(cache.rows[0])}, rows=len(cache.rows[0]))


@answers(GROW)
def grow_trees(participant: Participant, request: TreeRequest) -> Trees:
    number = request.round
    task, cache = _cache_after(participant, request, number - 1)
    trees = cache.grow("new", derive_seed(task.seed, participant.settings.name, number))
    return Trees(arrays=trees, rows=len(cache.rows[0]))


@answers(EXTEND)
def extend_cache(participant: Participant, request: TreeRequest) -> Losses:
    number = request.round
    task, cache = _cache_after(participant, request, number - 1)
    cache.add(request.arrays)
    if task.method.federation.local_finish:
        cache.set_aside(number, request.best)
    Snapshot({"predictions": cache.state()}).save(_cache_file(participant, task, number))
    train, validation = cache.training_loss(), cache.validation_losses()
    return Losses(values=[train, fmean(validation)], weight=len(validation))


def _cache_after(participant: Participant, request: TreeRequest, number: int) -> tuple[Task, CachedEnsemble]:
    task, sites = participant.take_on(request)
    train = [site.train for site in sites.values()]
    cache = CachedEnsemble(cast(Booster, task.new_model()), train, [site.validation for site in sites.values()])
    if number >= 0:
        cache.load_state(Snapshot.load(_cache_file(participant, task, number)).groups["predictions"])
    return task, cache


def _cache_file(participant: Participant, task: Task, number: int) -> Path:
    return participant.paths.client_checkpoint(task.method.label, participant.settings.name, number)
