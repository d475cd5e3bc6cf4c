"""A feed-forward network on the target's last values, the inputs at the origin, and what is known ahead."""

import torch
from torch import Tensor

from fl_energy.config import Method
from fl_energy.models.base import InputShape
from fl_energy.models.network import Network, as_output, dense_layers


class FFNNForecaster(Network):
    def __init__(self, shape: InputShape, method: Method) -> None:
        settings = method.models.ffnn
        super().__init__(shape, method, settings.lags)
        self.output = settings.output
        inputs = self.lags + shape.past_width - 1 + shape.horizon * shape.ahead_width
        self.layers = dense_layers(inputs, settings.dense, shape.horizon * shape.outputs, settings.activation)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        values = self.layers(torch.cat([past[:, -self.lags :, 0], past[:, -1, 1:], ahead.flatten(1)], dim=1))
        forecasts = as_output(values, past[:, -1, :1], self.output)
        return forecasts.unflatten(1, (self.shape.horizon, self.shape.outputs))
