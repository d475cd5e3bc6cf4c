"""Forecasters made of weights, which gradients or a swarm can train and a server can average."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import Activation, DenseSettings
from fl_energy.data.windows import Windows
from fl_energy.models.forecaster import Forecaster, InputShape
from fl_energy.models.stacked import Weights
from fl_energy.storage import Arrays

Batch = tuple[Tensor, Tensor, Tensor]

# While they train and travel, a network's weights are one array of this name. Finished models keep their names.
VECTOR = "vector"


class Tanh(nn.Module):
    """Outside training it overwrites its input, which is a layer's fresh output."""

    def forward(self, values: Tensor) -> Tensor:
        # On a CPU the sigmoid is several times faster, and a swarm spends most of its time here.
        return values.tanh() if torch.is_grad_enabled() else values.mul_(2).sigmoid_().mul_(2).sub_(1)


_ACTIVATIONS = {"relu": nn.ReLU, "tanh": Tanh, "sigmoid": nn.Sigmoid, "gelu": nn.GELU, "linear": nn.Identity}


class Network(Forecaster):
    """Subclasses build their layers and define `forward`."""

    # The weights that it was built with.
    initial: np.ndarray

    def __init__(self, shape: InputShape, method: Method, dense: DenseSettings) -> None:
        super().__init__(shape, method)
        self.lags, self.output = dense.lags or shape.window, dense.output
        self.unfused = False
        self._anchor = torch.zeros(0)
        self._pull = 0.0

    def training_step(self, batch: Batch, batch_index: int) -> dict[str, Tensor]:
        past, ahead, target = batch
        loss = error = self.mean_loss(self(past, ahead), target)
        if self._pull:
            loss = error + self.penalty(nn.utils.parameters_to_vector(self.ordered.values()))
        return {"loss": loss, "error": error.detach()}

    def as_forecasts(self, values: Tensor, past: Tensor) -> Tensor:
        """A last layer's values by window, lead and output."""
        return as_output(values, past[..., -1, :1], self.output).unflatten(-1, (self.shape.horizon, self.shape.outputs))

    def stack_size(self) -> int:
        """How many of these train best as one batched computation. Above 0, `forward_stack` is needed."""
        return 0

    def forward_stack(self, weights: Weights, past: Tensor, ahead: Tensor) -> Tensor:
        """As `forward`, with the stack as a first dimension of everything."""
        raise NotImplementedError

    def window_losses(self, weights: Weights, past: Tensor, ahead: Tensor, targets: Tensor) -> Tensor:
        """Each target's loss under `weights`, and 0 where it was not measured."""
        forecasts = torch.func.functional_call(self, weights, (past, ahead))
        return self.losses(forecasts, targets.nan_to_num()) * ~targets.isnan()

    @contextmanager
    def unfusing(self) -> Iterator[None]:
        """For swarms, per-window gradients and gradients of gradients, none of which fused layers can do."""
        self.unfused = True
        try:
            yield
        finally:
            self.unfused = False

    def pull_towards(self, anchor: np.ndarray, strength: float) -> None:
        """Add the proximal term, strength / 2 * ||w - anchor||², to the loss."""
        self._anchor, self._pull = torch.tensor(anchor), strength

    def penalty(self, vector: Tensor) -> Tensor | float:
        if not self._pull:
            return 0.0
        return self._pull / 2 * (vector - self._anchor.to(vector.device)).square().sum(-1)

    @cached_property
    def ordered(self) -> dict[str, nn.Parameter]:
        """The parameters in the order that they have in a vector of weights."""
        return dict(sorted(self.named_parameters()))

    def vector(self) -> np.ndarray:
        return torch.cat([parameter.detach().flatten() for parameter in self.ordered.values()]).cpu().numpy()

    def by_name(self, vector: Tensor) -> Weights:
        """Views of a vector of weights, or of a stack of them."""
        parts = vector.split([parameter.numel() for parameter in self.ordered.values()], dim=-1)
        return {
            name: part.unflatten(-1, parameter.shape)
            for (name, parameter), part in zip(self.ordered.items(), parts, strict=True)
        }

    def load_vector(self, vector: np.ndarray) -> Self:
        with torch.no_grad():
            for name, values in self.by_name(torch.tensor(vector)).items():
                self.ordered[name].copy_(values)
        return self

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        kind = torch.optim.Adam if self.settings.optimizer == "adam" else torch.optim.SGD
        return kind(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def weights(self) -> Arrays:
        return {name: parameter.detach().cpu().numpy().copy() for name, parameter in self.ordered.items()}

    def load_weights(self, weights: Arrays) -> Self:
        if VECTOR in weights:
            return self.load_vector(weights[VECTOR])
        self.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return self


def batch_of(windows: Windows, picks: np.ndarray | slice) -> Batch:
    past, ahead = windows.inputs(picks)
    return torch.from_numpy(past), torch.from_numpy(ahead), torch.from_numpy(windows.targets(picks))


def dense_layers(inputs: int, hidden: list[int], outputs: int, activation: Activation) -> nn.Sequential:
    widths, layers = [inputs, *hidden], nn.Sequential()
    for before, after in pairwise(widths):
        layers.extend([nn.Linear(before, after), _ACTIVATIONS[activation]()])
    return layers.append(nn.Linear(widths[-1], outputs))


def as_output(values: Tensor, latest: Tensor, kind: str) -> Tensor:
    """A last layer's values as forecasts: as they are, squashed, or as the change from the latest value."""
    return values + latest if kind == "change" else values.sigmoid() if kind == "sigmoid" else values
