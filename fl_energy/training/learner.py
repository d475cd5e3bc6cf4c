"""A network in training, as plain arrays, so that many can take turns on one model or train as a stack."""

import math
from dataclasses import dataclass, field

import numpy as np

from fl_energy.data.windows import Windows
from fl_energy.errors import DivergedError
from fl_energy.models.network import Network

# Targets are scaled to 0..1, so a loss beyond this is no slow start.
_HOPELESS_LOSS = 100.0


@dataclass
class Learner:
    # Gives the structure and the settings. Its own weights are scratch space.
    model: Network
    windows: Windows
    weights: np.ndarray
    # The proximal term: pull / 2 * ||weights - anchor||².
    pull: float = 0.0
    anchor: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    # Adam's state.
    steps: int = 0
    moments: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.moments = np.zeros((2, len(self.weights)), np.float32)

    def loss_on(self, windows: Windows) -> float:
        return self.model.load_vector(self.weights).loss_on(windows)


@dataclass(frozen=True)
class Epoch:
    """One shuffled pass, or one swarm search. `number` counts from 1."""

    learner: Learner
    number: int
    seed: int

    @property
    def decay(self) -> float:
        return self.learner.model.settings.rate_decay ** (self.number - 1)

    def order(self) -> np.ndarray:
        return np.random.default_rng(self.seed).permutation(len(self.learner.windows))


def require_finite(loss: float, limit: float = math.inf) -> float:
    if not math.isfinite(loss) or loss > limit:
        raise DivergedError(
            f"the loss diverged (it reached {loss:.3g}). "
            "Lower training.learning_rate, or federation.server_rate if set."
        )
    return loss


def require_sound(training_loss: float) -> float:
    return require_finite(training_loss, _HOPELESS_LOSS)
