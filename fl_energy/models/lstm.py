"""Stacked LSTM layers over the past, and a dense head that also sees what is known ahead."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from fl_energy.config import Method
from fl_energy.models.base import Forecaster, InputShape

_ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "gelu": nn.GELU, "linear": nn.Identity}


class LSTMForecaster(Forecaster):
    def __init__(self, shape: InputShape, method: Method) -> None:
        super().__init__(shape, method)
        settings = method.models.lstm
        self.dropout = nn.Dropout(settings.dropout)
        self.recurrent = nn.ModuleList()
        width = shape.past_width
        for units in settings.units:
            self.recurrent.append(nn.LSTM(width, units, batch_first=True, bidirectional=settings.bidirectional))
            width = units * (2 if settings.bidirectional else 1)

        widths = [width + shape.past_width + shape.horizon * shape.ahead_width, *settings.dense]
        self.head = nn.Sequential()
        for inputs, outputs in pairwise(widths):
            self.head.extend([nn.Linear(inputs, outputs), _ACTIVATIONS[settings.activation]()])
        self.head.append(nn.Linear(widths[-1], shape.horizon))

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        sequence = past
        for depth, layer in enumerate(self.recurrent):
            sequence, (final_states, _) = layer(self.dropout(sequence) if depth else sequence)
        # Each direction's own final state: the backward one has read the whole window only at its start.
        summary = self.dropout(torch.cat(final_states.unbind(), dim=1))
        return self.head(torch.cat([summary, past[:, -1], ahead.flatten(1)], dim=1))
