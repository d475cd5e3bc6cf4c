"""An epoch for several networks of one shape, as one batched computation. Each takes the steps it would alone."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from fl_energy.models.networks.layers import LaggedNetwork
from fl_energy.training.networks.learner import BATCHES_PER_GATHER, Epoch


def train_stack(epochs: Sequence[Epoch]) -> list[float]:
    """The epochs share a model and a rate, and the longest comes first. Returns their mean losses."""
    learners = [epoch.learner for epoch in epochs]
    model = learners[0].model
    module = cast(LaggedNetwork, model.module)
    rate = epochs[0].learning_rate
    weights = torch.from_numpy(np.stack([learner.weights for learner in learners]))
    moments = torch.from_numpy(np.stack([learner.moments for learner in learners], axis=1))
    steps = torch.tensor([float(learner.steps) for learner in learners])
    pulled = any(learner.pull for learner in learners)
    pulls = torch.tensor([[learner.pull] for learner in learners])
    anchors = torch.from_numpy(np.stack([one.anchor if one.pull else one.weights for one in learners]))
    totals, active = torch.zeros(len(learners), dtype=torch.float64), 0

    module.train()
    for past, ahead, targets, shares, windows in _batches(epochs, module, model.settings.batch_size):
        # A network whose windows have run out drops off the end.
        if active != len(past):
            active = len(past)
            current, gradient = weights[:active], torch.empty_like(weights[:active])
            by_name = {name: part.detach().requires_grad_() for name, part in model.by_name(current).items()}
            slots = list(model.by_name(gradient).values())
            rows = [list(part) for part in (current, gradient, *moments[:, :active])]
            counters = list(steps[:active])
        losses = (model.loss.each(module.forward_stack(by_name, past, ahead), targets) * shares).sum((1, 2))
        for slot, part in zip(slots, torch.autograd.grad(losses.sum(), list(by_name.values())), strict=True):
            slot.copy_(part)
        totals[:active].addcmul_(losses.detach(), windows)
        if pulled:
            gradient.addcmul_(current - anchors[:active], pulls[:active])
        if bound := model.settings.gradient_clip:
            gradient.mul_((bound / (gradient.norm(dim=1, keepdim=True) + 1e-6)).clamp(max=1))
        if (decay := model.settings.decay_of_weights) and model.settings.optimizer == "adamw":
            current.mul_(1 - rate * decay)
        elif decay:
            gradient.add_(current, alpha=decay)
        if model.settings.optimizer == "sgd":
            current.sub_(gradient, alpha=rate)
        else:
            _adam_step(rows, counters, rate)

    for row, learner in enumerate(learners):
        learner.weights, learner.moments = weights[row].numpy().copy(), moments[:, row].numpy().copy()
        learner.steps = int(steps[row])
    return [total / learner.windows_an_epoch for total, learner in zip(totals.tolist(), learners, strict=True)]


def _adam_step(rows: list[list[Tensor]], steps: list[Tensor], rate: float) -> None:
    weights, gradients, first, second = rows
    defaults = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.0, "amsgrad": False, "maximize": False}
    adam(weights, gradients, first, second, [], steps, fused=True, lr=rate, **defaults)  # type: ignore[arg-type]


def _batches(epochs: Sequence[Epoch], module: LaggedNetwork, size: int) -> Iterator[tuple[Tensor, ...]]:
    """Inputs, targets, each target's share of its batch's loss, and the windows in each batch."""
    orders, shape = [epoch.order() for epoch in epochs], epochs[0].learner.model.shape
    needed = module.needed_of(np.zeros((1, shape.window, shape.past_width))).shape[1:]
    for start in range(0, len(orders[0]), size * BATCHES_PER_GATHER):
        picks = [order[start : start + size * BATCHES_PER_GATHER] for order in orders if len(order) > start]
        # A last batch is padded with windows that have no target.
        rows = (len(picks), -(-len(picks[0]) // size) * size)
        past = np.zeros((*rows, *needed), np.float32)
        ahead = np.zeros((*rows, shape.horizon, shape.ahead_width), np.float32)
        targets = np.full((*rows, shape.horizon), np.nan, np.float32)
        for row, (epoch, chosen) in enumerate(zip(epochs, picks, strict=False)):
            whole, ahead[row, : len(chosen)] = epoch.learner.windows.inputs(chosen)
            past[row, : len(chosen)] = module.needed_of(whole)
            targets[row, : len(chosen)] = epoch.learner.windows.targets(chosen)
        batched = [torch.from_numpy(part).unflatten(1, (-1, size)) for part in (past, ahead, targets)]
        measured = ~batched[2].isnan()
        windows = measured.any(3).sum(2).float()
        batched[2].nan_to_num_()
        batched += [measured / measured.sum((2, 3), keepdim=True), windows]
        for number, active in enumerate((windows > 0).sum(0).tolist()):
            yield tuple(part[:active, number] for part in batched)
