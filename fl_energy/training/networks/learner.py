"""A network in training, as plain arrays, so that many can take turns on one model or train as a stack."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from fl_energy.data.windows.windows import Windows
from fl_energy.errors import DivergedError
from fl_energy.journal import Journal, current_journal
from fl_energy.models.lightning_steps import Batch
from fl_energy.models.networks.network import VECTOR, Network, batch_of
from fl_energy.storage import Arrays

_MOMENTS = ("exp_avg", "exp_avg_sq")
BATCHES_PER_GATHER = 32


@dataclass
class Learner:
    # Gives the structure and the settings. Its own weights are scratch space.
    model: Network
    windows: Windows
    weights: np.ndarray
    # The proximal term: pull / 2 * ||weights - anchor||².
    pull: float = 0.0
    anchor: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    # Those that are not given are as the model was built.
    buffers: Arrays = field(default_factory=dict)
    # For a scheduler of the model's own: the epochs planned, and the loss after each so far. None if withheld.
    epochs: int = 1
    validation_losses: list[float] | None = field(default_factory=list)
    # Adam's state, or that of each of the model's own optimisers.
    steps: int = 0
    moments: np.ndarray = field(init=False)
    own_optimizers: list[dict[str, Any]] = field(default_factory=list)
    # An algorithm's, once the gradients are in place. It is told the rate.
    before_step: Callable[[float], None] | None = None

    def __post_init__(self) -> None:
        self.moments = np.zeros((2, len(self.weights)), np.float32)
        self.buffers = self.model.initial_buffers | self.buffers

    @property
    def state(self) -> Arrays:
        return {VECTOR: self.weights} | self.buffers

    @property
    def windows_an_epoch(self) -> int:
        return min(len(self.windows), self.model.settings.windows or len(self.windows))

    def load_into_model(self) -> Network:
        return self.model.load_weights(self.state)

    def read_from_model(self) -> None:
        self.weights, self.buffers = self.model.vector(), self.model.buffers()

    def penalty(self, vectors: Tensor) -> Tensor | float:
        return self.pull / 2 * (vectors - torch.tensor(self.anchor)).square().sum(-1) if self.pull else 0.0


@dataclass(frozen=True, eq=False)
class Epoch:
    """One shuffled pass, or one swarm search. `number` counts from 1."""

    learner: Learner
    number: int
    seed: int
    # Of the client that asks for it. Many clients' epochs run together.
    journal: Journal | None = field(default_factory=current_journal)

    @property
    def decay(self) -> float:
        return self.learner.model.settings.share_of_rate(self.number - 1, self.learner.epochs)

    @property
    def learning_rate(self) -> float:
        return self.learner.model.settings.learning_rate * self.decay

    def order(self) -> np.ndarray:
        return np.random.default_rng(self.seed).permutation(len(self.learner.windows))[: self.learner.windows_an_epoch]


def require_finite(loss: float, limit: float = math.inf) -> float:
    if not math.isfinite(loss) or loss > limit:
        raise DivergedError(
            f"the loss diverged (it reached {loss:.3g}). "
            "Lower training.learning_rate, or federation.server_rate if set."
        )
    return loss


def load_optimizer_state(learner: Learner, optimizers: Sequence[Optimizer]) -> None:
    """The rates stay those of the optimisers."""
    model = learner.model
    if model.has_own_optimizer:
        for optimizer, state in zip(optimizers, learner.own_optimizers, strict=False):
            groups = zip(state["param_groups"], optimizer.param_groups, strict=True)
            optimizer.load_state_dict(state | {"param_groups": [kept | {"lr": now["lr"]} for kept, now in groups]})
        return
    (optimizer,) = optimizers
    optimizer.state.clear()
    if learner.steps:
        for name, moments in model.by_name(torch.from_numpy(learner.moments)).items():
            parameter = model.ordered[name]
            state = dict(zip(_MOMENTS, moments, strict=True)) | {"step": torch.tensor(float(learner.steps))}
            optimizer.state[parameter] = {key: value.to(parameter.device) for key, value in state.items()}


def keep_optimizer_state(learner: Learner, optimizers: Sequence[Optimizer]) -> None:
    model = learner.model
    if model.has_own_optimizer:
        learner.own_optimizers = [optimizer.state_dict() for optimizer in optimizers]
    elif model.settings.optimizer != "sgd":
        # A parameter that no forecast depends on has no state.
        states = [
            optimizers[0].state.get(parameter) or dict.fromkeys(_MOMENTS, torch.zeros_like(parameter))
            for parameter in model.ordered.values()
        ]
        learner.steps = max(int(state.get("step", 0)) for state in states)
        learner.moments = np.stack(
            [torch.cat([state[moment].flatten() for state in states]).cpu().numpy() for moment in _MOMENTS]
        )


class Batches:
    def __init__(self, epoch: Epoch) -> None:
        self.windows, self.order = epoch.learner.windows, epoch.order()
        self.size = epoch.learner.model.settings.batch_size

    def __len__(self) -> int:
        return -(-len(self.order) // self.size)

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, len(self.order), self.size * BATCHES_PER_GATHER):
            picks = self.order[start : start + self.size * BATCHES_PER_GATHER]
            yield from zip(*(part.split(self.size) for part in batch_of(self.windows, picks)), strict=True)
