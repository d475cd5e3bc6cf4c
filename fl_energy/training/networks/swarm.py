"""Particle swarm optimisation (Kennedy and Eberhart, 1995), with inertia that falls (Shi and Eberhart, 1998)."""

from collections.abc import Callable

import torch
from torch import Tensor

from fl_energy.config.model_settings import SwarmSettings
from fl_energy.data.windows.windows import Windows
from fl_energy.models.networks.network import Network, batch_of
from fl_energy.training.networks.learner import Epoch

# Particles times windows times a layer's width: what one batched operation may hold.
_VALUES_AT_ONCE = 2**19


def minimise(
    losses_of: Callable[[Tensor], Tensor], start: Tensor, settings: SwarmSettings, seed: int
) -> tuple[Tensor, float]:
    """The best position found, and its loss. `losses_of` takes the whole swarm, a row per particle.

    One particle sets out from `start` itself, so the result is never worse than that.
    """
    generator = torch.Generator().manual_seed(seed)

    def uniform() -> Tensor:
        return torch.rand(settings.particles, len(start), generator=generator, dtype=start.dtype)

    limit = settings.position_limit
    positions = (start + settings.spread * (2 * uniform() - 1)).clamp(-limit, limit)
    positions[0] = start
    velocities = torch.zeros_like(positions)
    own_best, own_losses = positions.clone(), losses_of(positions).nan_to_num(torch.inf)
    stalled = 0
    for inertia in torch.linspace(settings.inertia_max, settings.inertia_min, settings.iterations):
        swarm_best, swarm_loss = own_best[own_losses.argmin()], own_losses.min()
        velocities = (
            inertia * velocities
            + settings.c1 * uniform() * (own_best - positions)
            + settings.c2 * uniform() * (swarm_best - positions)
        ).clamp(-settings.velocity_limit, settings.velocity_limit)
        positions = (positions + velocities).clamp(-limit, limit)
        losses = losses_of(positions)
        better = losses < own_losses
        own_best[better], own_losses[better] = positions[better], losses[better]
        stalled = 0 if own_losses.min() < swarm_loss else stalled + 1
        if stalled == settings.stall:
            break
    return own_best[own_losses.argmin()], float(own_losses.min())


def run_swarm(epoch: Epoch) -> float:
    """One search that sets out around the model's weights and leaves it with the best. Returns their loss."""
    learner, model, decay, seed = epoch.learner, epoch.learner.model, epoch.decay, epoch.seed
    settings = model.settings.pso
    windows = learner.windows.sample(settings.sample, seed)
    narrowed = settings.but(spread=settings.spread * decay, velocity_limit=settings.velocity_limit * decay)
    start = torch.from_numpy(model.vector())
    best, loss = minimise(
        lambda swarm: swarm_losses(model, swarm, windows) + learner.penalty(swarm), start, narrowed, seed
    )
    model.load_vector(best.numpy())
    return loss - float(learner.penalty(best))


def swarm_losses(model: Network, swarm: Tensor, windows: Windows) -> Tensor:
    """Every particle's mean loss, computed for all at once on as many windows as fit the budget."""
    for_swarm = torch.vmap(lambda *arguments: model.window_losses(*arguments).sum(), in_dims=(0, None, None, None))
    weights = model.by_name(swarm)
    widest = max(max(parameter.shape, default=1) for parameter in model.ordered.values())
    size = max(_VALUES_AT_ONCE // (len(swarm) * widest), 1)
    totals, count = torch.zeros(len(swarm)), 0
    model.module.eval()
    with model.unfusing(), torch.no_grad():
        for start in range(0, len(windows), size):
            past, ahead, targets = batch_of(windows, slice(start, start + size))
            totals += for_swarm(weights, past, ahead, targets)
            count += int((~targets.isnan()).sum())
    return totals / count
