"""Training written as generators that yield the epochs they need, so that many sites' epochs can run as one."""

import math
from collections.abc import Generator, Iterable, Sequence
from itertools import islice
from statistics import fmean
from typing import TypeVar

from fl_energy.models.networks.network import Network
from fl_energy.training.networks.devices import needs_trainer
from fl_energy.training.networks.epochs import train_epoch
from fl_energy.training.networks.learner import Epoch, require_finite
from fl_energy.training.networks.stack import train_stack

# Targets are scaled to 0..1, so a loss beyond this is no slow start.
_HOPELESS_LOSS = 100.0

T = TypeVar("T")
# Yields epochs, is sent their losses, and returns a result.
Training = Generator[list[Epoch], list[float], T]


def trained(epoch: Epoch) -> Training[float]:
    (loss,) = yield [epoch]
    # A loss of the model's own may have any scale.
    return require_finite(loss, math.inf if "training_step" in epoch.learner.model.own_hooks else _HOPELESS_LOSS)


def trained_in_turn(epochs: Iterable[Epoch]) -> Training[float]:
    """Returns their mean loss."""
    losses = []
    for epoch in epochs:
        losses.append((yield from trained(epoch)))
    return fmean(losses)


def together(trainings: Iterable[Training[T]]) -> Training[list[T]]:
    """Advance all in step, and return their results in order."""
    running = dict(enumerate(trainings))
    results: dict[int, T] = {}
    losses: dict[int, list[float]] = {}
    while True:
        wanted = {}
        for key, training in running.items():
            try:
                wanted[key] = training.send(losses[key]) if key in losses else next(training)
            except StopIteration as end:
                results[key] = end.value
        running = {key: running[key] for key in wanted}
        if not running:
            return [results[key] for key in sorted(results)]
        answers = iter((yield [epoch for epochs in wanted.values() for epoch in epochs]))
        losses = {key: list(islice(answers, len(epochs))) for key, epochs in wanted.items()}


def carry_out(training: Training[T]) -> T:
    try:
        epochs = next(training)
        while True:
            epochs = training.send(_train_all(epochs))
    except StopIteration as end:
        return end.value


def _train_all(epochs: Sequence[Epoch]) -> list[float]:
    alike: dict[tuple[Network, float], list[Epoch]] = {}
    for epoch in epochs:
        alike.setdefault((epoch.learner.model, epoch.learning_rate), []).append(epoch)
    losses: dict[Epoch, float] = {}
    for (model, _), group in alike.items():
        settings = model.settings
        # The settings alone decide, so that a site's result does not hang on which others share its process.
        stacks = settings.engine == "auto" and settings.optimizer != "pso" and not needs_trainer(settings)
        if not stacks or group[0].learner.before_step or (largest := model.stack_size()) < 2:
            losses |= {epoch: train_epoch(epoch) for epoch in group}
            continue
        group.sort(key=lambda epoch: -len(epoch.learner.windows))
        size = math.ceil(len(group) / math.ceil(len(group) / largest))
        for start in range(0, len(group), size):
            stack = group[start : start + size]
            losses |= zip(stack, train_stack(stack), strict=True)
    return [losses[epoch] for epoch in epochs]
