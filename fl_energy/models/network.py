"""Forecasters made of weights, which gradients or a swarm can train and a server can average."""

from functools import cached_property
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn

from fl_energy.config import Method
from fl_energy.config_models import Activation
from fl_energy.models.base import Forecaster, InputShape
from fl_energy.storage import Arrays

Batch = tuple[Tensor, Tensor, Tensor]


class Tanh(nn.Module):
    """Outside training it overwrites its input, which is a layer's fresh output."""

    def forward(self, values: Tensor) -> Tensor:
        # On a CPU the sigmoid is several times faster, and a swarm spends most of its time here.
        return values.tanh() if torch.is_grad_enabled() else values.mul_(2).sigmoid_().mul_(2).sub_(1)


_ACTIVATIONS = {"relu": nn.ReLU, "tanh": Tanh, "sigmoid": nn.Sigmoid, "gelu": nn.GELU, "linear": nn.Identity}


class Network(Forecaster):
    """Subclasses build their layers and define `forward`."""

    def __init__(self, shape: InputShape, method: Method, lags: int | None = None) -> None:
        super().__init__(shape, method)
        self.lags = lags or shape.window
        # Set while many sets of weights are evaluated at once, which fused layers cannot do.
        self.in_swarm = False
        self._anchor = torch.zeros(0)
        self._pull = 0.0

    def training_step(self, batch: Batch, batch_index: int) -> dict[str, Tensor]:
        past, ahead, target = batch
        loss = error = self.mean_loss(self(past, ahead), target)
        if self._pull:
            loss = error + self.penalty(nn.utils.parameters_to_vector(self.parameters()))
        return {"loss": loss, "error": error.detach()}

    def pull_towards(self, weights: Arrays, strength: float) -> None:
        """Add the proximal term, strength / 2 * ||w - weights||², to the loss."""
        self._anchor = torch.cat([torch.tensor(weights[name]).flatten() for name, _ in self.named_parameters()])
        self._pull = strength

    def penalty(self, flat_weights: Tensor) -> Tensor | float:
        if not self._pull:
            return 0.0
        return self._pull / 2 * (flat_weights - self._anchor.to(flat_weights.device)).square().sum(-1)

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        kind = torch.optim.Adam if self.settings.optimizer == "adam" else torch.optim.SGD
        return kind(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def weights(self) -> Arrays:
        return {name: tensor.cpu().numpy().copy() for name, tensor in self.state_dict().items()}

    def load_weights(self, weights: Arrays) -> Self:
        self.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return self


def dense_layers(inputs: int, hidden: list[int], outputs: int, activation: Activation) -> nn.Sequential:
    widths, layers = [inputs, *hidden], nn.Sequential()
    for before, after in pairwise(widths):
        layers.extend([nn.Linear(before, after), _ACTIVATIONS[activation]()])
    return layers.append(nn.Linear(widths[-1], outputs))


def as_output(values: Tensor, latest: Tensor, kind: str) -> Tensor:
    """A last layer's values as forecasts: as they are, squashed, or as the change from the latest value."""
    return values + latest if kind == "change" else values.sigmoid() if kind == "sigmoid" else values
