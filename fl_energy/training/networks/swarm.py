"""Particle swarm optimisation (Kennedy and Eberhart, 1995), with inertia that falls (Shi and Eberhart, 1998)."""

from collections.abc import Callable

import torch
from torch import Tensor

from fl_energy.config.model_settings import SwarmSettings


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
