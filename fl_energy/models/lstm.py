"""Stacked LSTM layers over the past, and a dense head that also sees what is known ahead."""

import torch
from torch import Tensor, nn

from fl_energy.config import Method
from fl_energy.models.base import InputShape
from fl_energy.models.network import Network, dense_layers


class LSTMForecaster(Network):
    def __init__(self, shape: InputShape, method: Method) -> None:
        settings = method.models.lstm
        super().__init__(shape, method, settings.lags)
        self.dropout = nn.Dropout(settings.dropout)
        self.recurrent = nn.ModuleList()
        width = shape.past_width
        for units in settings.units:
            self.recurrent.append(nn.LSTM(width, units, batch_first=True, bidirectional=settings.bidirectional))
            width = units * (2 if settings.bidirectional else 1)
        width += shape.past_width + shape.horizon * shape.ahead_width
        self.head = dense_layers(width, settings.dense, shape.horizon * shape.outputs, settings.activation)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        sequence = past[:, -self.lags :]
        for depth, layer in enumerate(self.recurrent):
            sequence = self.dropout(sequence) if depth else sequence
            sequence, (final_states, _) = _step_by_step(layer, sequence) if self.in_swarm else layer(sequence)
        # Each direction's own final state: the backward one has read the whole window only at its start.
        summary = self.dropout(torch.cat(final_states.unbind(), dim=1))
        outputs = self.head(torch.cat([summary, past[:, -1], ahead.flatten(1)], dim=1))
        return outputs.unflatten(1, (self.shape.horizon, self.shape.outputs))


def _step_by_step(layer: nn.Module, sequence: Tensor) -> tuple[Tensor, tuple[Tensor, None]]:
    """What the fused layer computes, in operations that torch can batch over a swarm."""
    sequences, finals = [], []
    for suffix in ("", "_reverse") if layer.bidirectional else ("",):
        names = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        from_input, from_state, *biases = (getattr(layer, f"{name}_l0{suffix}") for name in names)
        state = cell = sequence.new_zeros(len(sequence), from_state.shape[1])
        states = []
        for step in (sequence.flip(1) if suffix else sequence).unbind(1):
            admit, keep, candidate, emit = (step @ from_input.T + state @ from_state.T + sum(biases)).chunk(4, dim=1)
            cell = keep.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
            state = emit.sigmoid() * cell.tanh()
            states.append(state)
        sequences.append(torch.stack(states[::-1] if suffix else states, dim=1))
        finals.append(state)
    return torch.cat(sequences, dim=2), (torch.stack(finals), None)
