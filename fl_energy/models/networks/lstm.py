"""Stacked LSTM layers over the past, and a dense head that also sees what is known ahead."""

from typing import Any

import torch
from torch import Tensor, nn

from fl_energy.config.model_settings import LSTMSettings
from fl_energy.models.model_decorator import model
from fl_energy.models.networks.layers import LaggedNetwork
from fl_energy.models.networks.stacked import Weights, stacked_dense, stacked_lstm
from fl_energy.models.shape import InputShape

# Gate values over a stack's batch: more would not stay in a core's cache.
_GATES_IN_A_STACK = 2**18


@model("lstm")
class LSTMForecaster(LaggedNetwork):
    def __init__(self, shape: InputShape, **keys: Any) -> None:
        settings = LSTMSettings(**keys)
        super().__init__(shape, settings)
        self.dropout = nn.Dropout(settings.dropout)
        self.recurrent = nn.ModuleList()
        width = shape.past_width
        for units in settings.units:
            self.recurrent.append(nn.LSTM(width, units, batch_first=True, bidirectional=settings.bidirectional))
            width = units * (2 if settings.bidirectional else 1)
        width += shape.past_width + shape.horizon * shape.ahead_width
        self.head = self.head_for(width, settings, shape.horizon * shape.outputs)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        past, ahead = self.without_site(past, ahead)
        sequence = past[:, -self.lags :]
        for depth, layer in enumerate(self.recurrent):
            sequence = self.dropout(sequence) if depth else sequence
            sequence, (final_states, _) = _step_by_step(layer, sequence) if self.unfused else layer(sequence)
        # Each direction's own final state: the backward one has read the whole window only at its start.
        summary = self.dropout(torch.cat(final_states.unbind(), dim=1))
        outputs = self.head(torch.cat([summary, past[:, -1], ahead.flatten(1)], dim=1))
        return self.as_forecasts(outputs, past, ahead)

    def stack_size(self, batch_size: int) -> int:
        # Dropout would draw other masks in a stack than alone.
        if len(self.recurrent) > 1 or self.dropout.p:
            return 0
        return _GATES_IN_A_STACK // (batch_size * self.lags * len(self.get_parameter("recurrent.0.bias_hh_l0")))

    def forward_stack(self, weights: Weights, past: Tensor, ahead: Tensor) -> Tensor:
        past, ahead = self.without_site(past, ahead)
        steps = past.permute(2, 0, 3, 1)
        states = [stacked_lstm("recurrent.0", "", weights, steps)]
        if self.recurrent[0].bidirectional:
            states.append(stacked_lstm("recurrent.0", "_reverse", weights, steps.flip(0)))
        outputs = stacked_dense(self.head, "head", weights, torch.cat([*states, steps[-1], ahead.flatten(2).mT], dim=1))
        return self.as_forecasts(outputs.mT, past, ahead)


def _step_by_step(layer: nn.Module, sequence: Tensor) -> tuple[Tensor, tuple[Tensor, None]]:
    """What the fused layer computes, in operations that torch can batch over a swarm."""
    sequences, finals = [], []
    for suffix in ("", "_reverse") if layer.bidirectional else ("",):
        names = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        from_input, from_state, *biases = (getattr(layer, f"{name}_l0{suffix}") for name in names)
        state = cell = sequence.new_zeros(len(sequence), from_state.shape[1])
        states = []
        for step in (sequence.flip(1) if suffix else sequence).unbind(1):
            gates = step @ from_input.T + state @ from_state.T + sum(biases)
            input_gate, forget_gate, candidate, output_gate = gates.chunk(4, dim=1)
            cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * candidate.tanh()
            state = output_gate.sigmoid() * cell.tanh()
            states.append(state)
        sequences.append(torch.stack(states[::-1] if suffix else states, dim=1))
        finals.append(state)
    return torch.cat(sequences, dim=2), (torch.stack(finals), None)
