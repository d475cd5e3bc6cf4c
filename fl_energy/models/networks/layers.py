"""What the built-in networks share."""

from itertools import pairwise

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from fl_energy.config.model_settings import Activation, DenseSettings
from fl_energy.models.loss import Loss
from fl_energy.models.networks.stacked import Weights
from fl_energy.models.shape import InputShape


class Tanh(nn.Module):
    """Outside training it overwrites its input, which is a layer's fresh output."""

    def forward(self, values: Tensor) -> Tensor:
        # On a CPU the sigmoid is several times faster, and a swarm spends most of its time here.
        return values.tanh() if torch.is_grad_enabled() else values.mul_(2).sigmoid_().mul_(2).sub_(1)


_ACTIVATIONS = {"relu": nn.ReLU, "tanh": Tanh, "sigmoid": nn.Sigmoid, "gelu": nn.GELU, "linear": nn.Identity}


class BuiltInNetwork(LightningModule):
    # The parameters that have a row for each site, which no other site changes.
    by_site: tuple[str, ...] = ()

    def __init__(self, shape: InputShape) -> None:
        super().__init__()
        self.shape = shape
        # Set for swarms, per-window gradients and gradients of gradients, none of which fused layers can do.
        self.unfused = False

    def training_loss(self, past: Tensor, ahead: Tensor, targets: Tensor, loss: Loss) -> Tensor:
        return loss.mean(self(past, ahead), targets)


def training_loss(module: nn.Module, past: Tensor, ahead: Tensor, targets: Tensor, loss: Loss) -> Tensor:
    """A plug-in's names are its own, so only a built-in network is asked."""
    if isinstance(module, BuiltInNetwork):
        return module.training_loss(past, ahead, targets, loss)
    return loss.mean(module(past, ahead), targets)


class LaggedNetwork(BuiltInNetwork):
    """A network on the window's last steps."""

    def __init__(self, shape: InputShape, dense: DenseSettings) -> None:
        super().__init__(shape)
        self.lags, self.output = dense.lags or shape.window, dense.output

    def without_site(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """To one client its number is a bias, and the mean of such weights fits no site."""
        if self.shape.site_column is None:
            return inputs
        from_the_end = self.shape.ahead_width - self.shape.site_column
        return tuple(one * (torch.arange(one.shape[-1], 0, -1, device=one.device) != from_the_end) for one in inputs)

    def head_for(self, inputs: int, dense: DenseSettings, outputs: int) -> nn.Sequential:
        layers = dense_layers(inputs, dense.dense, outputs, dense.activation)
        for parameter in layers[-1].parameters() if self.shape.pretrained else ():
            nn.init.zeros_(parameter)
        return layers

    def as_forecasts(self, values: Tensor, past: Tensor, ahead: Tensor) -> Tensor:
        """A last layer's values by window, lead and output."""
        size = self.shape.horizon, self.shape.outputs
        if self.shape.pretrained:
            return values.unflatten(-1, size) + self.shape.pretrained_forecast(ahead)
        return as_output(values, past[..., -1, :1], self.output).unflatten(-1, size)

    def stack_size(self, batch_size: int) -> int:
        """How many of these train best as one batched computation. Above 1, `forward_stack` is needed."""
        return 0

    def needed_of(self, past: np.ndarray) -> np.ndarray:
        """What a stack keeps of some windows' past. The whole of it would not stay in the cache."""
        return past[:, -self.lags :]

    def forward_stack(self, weights: Weights, past: Tensor, ahead: Tensor) -> Tensor:
        """As `forward`, on what is `needed_of` the past, and with the stack as a first dimension of everything."""
        raise NotImplementedError


def dense_layers(inputs: int, hidden: list[int], outputs: int, activation: Activation) -> nn.Sequential:
    widths, layers = [inputs, *hidden], nn.Sequential()
    for before, after in pairwise(widths):
        layers.extend([nn.Linear(before, after), _ACTIVATIONS[activation]()])
    return layers.append(nn.Linear(widths[-1], outputs))


def as_output(values: Tensor, latest: Tensor, kind: str) -> Tensor:
    """A last layer's values as forecasts: as they are, squashed, or as the change from the latest value."""
    return values + latest if kind == "change" else values.sigmoid() if kind == "sigmoid" else values
