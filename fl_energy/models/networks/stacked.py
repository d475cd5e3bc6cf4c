"""Layers for a stack of networks that train side by side. Values are by network, feature and window."""

from typing import Any

import torch
from torch import Tensor, nn

Weights = dict[str, Tensor]


def stacked_dense(layers: nn.Sequential, name: str, weights: Weights, values: Tensor) -> Tensor:
    """`layers` gives the structure, and `name` is what their weights' names start with."""
    for index, layer in enumerate(layers):
        if isinstance(layer, nn.Linear):
            values = torch.baddbmm(
                weights[f"{name}.{index}.bias"][..., None], weights[f"{name}.{index}.weight"], values
            )
        else:
            values = layer(values)
    return values


def stacked_lstm(name: str, suffix: str, weights: Weights, steps: Tensor) -> Tensor:
    """The final state of one direction of an nn.LSTM layer. `steps` has time as its first dimension."""
    parts = (weights[f"{name}.{part}_l0{suffix}"] for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh"))
    return _Recurrence.apply(steps, *parts)


class _Recurrence(torch.autograd.Function):
    """With gradients by hand: on matrices this small, autograd's bookkeeping costs more than the arithmetic."""

    @staticmethod
    def forward(ctx: Any, steps: Tensor, from_input: Tensor, from_state: Tensor, *biases: Tensor) -> Tensor:
        (length, stack, _, windows), units = steps.shape, from_state.shape[2]
        matrix = torch.cat([from_state, from_input, (biases[0] + biases[1])[..., None]], dim=2)
        # tanh(x) = 2 sigmoid(2x) - 1, so one sigmoid serves all four gates.
        matrix[:, 2 * units : 3 * units] *= 2
        # Each step's operand: the state before it, its input, and a one for the bias.
        operands = steps.new_empty(length + 1, stack, matrix.shape[2], windows)
        operands[0, :, :units], operands[:-1, :, units:-1], operands[:, :, -1] = 0, steps, 1
        gates = steps.new_empty(length, stack, 4 * units, windows)
        cells = steps.new_empty(length + 1, stack, units, windows)
        cells[0] = 0
        squashed = torch.empty_like(cells[1:])
        cell, half = cells[0], steps.new_tensor(0.5)
        for operand, gate, input_gate, forget_gate, candidate, output_gate, next_cell, squash, state in zip(
            operands[:-1], gates, *gates.chunk(4, dim=2), cells[1:], squashed, operands[1:, :, :units], strict=True
        ):
            torch.bmm(matrix, operand, out=gate).sigmoid_()
            # `cells` holds twice the cell, ready for its own sigmoid.
            cell = torch.mul(forget_gate, cell, out=next_cell)
            cell.addcmul_(input_gate, candidate, value=4).sub_(input_gate, alpha=2)
            torch.sigmoid(cell, out=squash).sub_(half)
            torch.mul(output_gate, squash, out=state).add_(state)
        ctx.kept = from_state, operands, gates, cells, squashed
        return operands[-1, :, :units]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        from_state, operands, gates, cells, squashed = ctx.kept
        (of_state,), (length, stack, units, windows) = gradients, squashed.shape
        input_gate, forget_gate, candidate, output_gate = gates.chunk(4, dim=2)
        # What does not depend on the later steps, for all steps at once.
        slopes = torch.addcmul(gates, gates, gates, value=-1)
        by_gate = slopes.view(length, stack, 4, units, windows)
        squashed.add_(squashed)
        by_gate[:, :, 0].mul_(candidate.mul_(2).sub_(1))
        by_gate[:, :, 1].mul_(cells[:-1].mul_(0.5))
        by_gate[:, :, 2].mul_(input_gate.mul_(4))
        by_gate[:, :, 3].mul_(squashed)
        into_cell = output_gate.addcmul_(output_gate, squashed.square_(), value=-1)

        of_cell = of_state.new_zeros(stack, units, windows)
        of_matrix = of_state.new_zeros(stack, 4 * units, operands.shape[2])
        of_cell_by_gate, to_state = of_cell[:, None], from_state.mT
        parts = slopes, by_gate[:, :, :3], by_gate[:, :, 3], into_cell, forget_gate, operands[:-1].mT
        steps = list(zip(*parts, strict=True))
        while steps:
            slope, of_cell_gates, of_output_gate, into, kept, operand = steps.pop()
            of_cell.addcmul_(of_state, into)
            of_cell_gates.mul_(of_cell_by_gate)
            of_output_gate.mul_(of_state)
            of_matrix.baddbmm_(slope, operand)
            if steps:
                of_cell.mul_(kept)
                of_state = torch.bmm(to_state, slope)
        return None, of_matrix[..., units:-1], of_matrix[..., :units], of_matrix[..., -1], of_matrix[..., -1]
