"""A feed-forward network on the target's last values, the inputs at the origin, and what is known ahead."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fl_energy.config.model_settings import DenseSettings
from fl_energy.models.model_decorator import model
from fl_energy.models.networks.layers import LaggedNetwork
from fl_energy.models.networks.stacked import Weights, stacked_dense
from fl_energy.models.shape import InputShape

# Activations of a stack's widest layer: more would not stay in a core's cache.
_VALUES_IN_A_STACK = 2**17


@model("ffnn")
class FFNNForecaster(LaggedNetwork):
    def __init__(self, shape: InputShape, **keys: Any) -> None:
        settings = DenseSettings(**keys)
        super().__init__(shape, settings)
        inputs = self.lags + shape.past_width - 1 + shape.horizon * shape.ahead_width
        self.layers = self.head_for(inputs, settings, shape.horizon * shape.outputs)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        inputs = self._inputs(past[:, -self.lags :, 0], past[:, -1, 1:], ahead)
        return self.as_forecasts(self.layers(inputs), past, ahead)

    def stack_size(self, batch_size: int) -> int:
        widest = max(max(parameter.shape) for parameter in self.parameters())
        return _VALUES_IN_A_STACK // (batch_size * widest)

    def needed_of(self, past: np.ndarray) -> np.ndarray:
        """One row, which ends in the origin's."""
        return np.hstack([past[:, -self.lags : -1, 0], past[:, -1]])[:, None]

    def forward_stack(self, weights: Weights, past: Tensor, ahead: Tensor) -> Tensor:
        inputs = self._inputs(past[..., 0, : self.lags], past[..., 0, self.lags :], ahead)
        values = stacked_dense(self.layers, "layers", weights, inputs.mT)
        return self.as_forecasts(values.mT, past[..., self.lags - 1 :], ahead)

    def _inputs(self, readings: Tensor, latest: Tensor, ahead: Tensor) -> Tensor:
        latest, ahead = self.without_site(latest, ahead)
        return torch.cat([readings, latest, ahead.flatten(-2)], dim=-1)
