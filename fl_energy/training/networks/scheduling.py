"""Training written as generators that yield the epochs they need, so that many sites' epochs can run as one."""

from collections.abc import Generator, Iterable, Sequence
from itertools import islice
from statistics import fmean
from typing import TypeVar

from fl_energy.training.networks.devices import needs_trainer
from fl_energy.training.networks.epochs import train_epoch
from fl_energy.training.networks.learner import Epoch, require_sound
from fl_energy.training.networks.stack import train_stack

T = TypeVar("T")
# Yields epochs, is sent their losses, and returns a result.
Training = Generator[list[Epoch], list[float], T]


def trained(epoch: Epoch) -> Training[float]:
    (loss,) = yield [epoch]
    return require_sound(loss, epoch.learner.model)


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
    alike: dict[tuple[int, int], list[int]] = {}
    for position, epoch in enumerate(epochs):
        alike.setdefault((id(epoch.learner.model), epoch.number), []).append(position)
    losses: dict[int, float] = {}
    for positions in alike.values():
        model = epochs[positions[0]].learner.model
        settings = model.settings
        # The settings alone decide, so that a site's result does not hang on which others share its process.
        stacks = settings.engine == "auto" and settings.optimizer != "pso" and not needs_trainer(settings)
        size = model.stack_size() if stacks else 0
        if not size:
            losses |= {position: train_epoch(epochs[position]) for position in positions}
            continue
        positions.sort(key=lambda position: -len(epochs[position].learner.windows))
        size = -(-len(positions) // -(-len(positions) // size))
        for start in range(0, len(positions), size):
            stack = positions[start : start + size]
            losses |= zip(stack, train_stack([epochs[position] for position in stack]), strict=True)
    return [losses[position] for position in range(len(epochs))]
