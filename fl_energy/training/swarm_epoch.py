"""A swarm as the optimiser of a network's weights."""

import numpy as np
import torch
from torch import Tensor, nn

from fl_energy.data.windows import Windows
from fl_energy.models.network import Network
from fl_energy.training.swarm import minimise

# Particles times windows times a layer's width: what one batched operation may hold.
_VALUES_AT_ONCE = 2**19


def run_swarm(model: Network, windows: Windows, decay: float, seed: int) -> float:
    """One search that sets out around the model's weights and leaves it with the best. Returns their loss."""
    settings = model.settings.pso
    if settings.sample and settings.sample < len(windows):
        windows = windows.at(
            np.sort(np.random.default_rng(seed).choice(windows.origins, settings.sample, replace=False))
        )
    narrowed = settings.model_copy(
        update={"spread": settings.spread * decay, "velocity_limit": settings.velocity_limit * decay}
    )
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    best, loss = minimise(
        lambda swarm: swarm_losses(model, swarm, windows) + model.penalty(swarm), start, narrowed, seed
    )
    model.load_state_dict({name: weights[0] for name, weights in _by_name(model, best[None]).items()})
    return loss - float(model.penalty(best))


def swarm_losses(model: Network, swarm: Tensor, windows: Windows) -> Tensor:
    """Every particle's mean loss, computed for all at once on as many windows as fit the budget."""

    def summed_loss(weights: dict[str, Tensor], past: Tensor, ahead: Tensor, targets: Tensor) -> Tensor:
        forecasts = torch.func.functional_call(model, weights, (past, ahead))
        return (model.losses(forecasts, targets.nan_to_num()) * ~targets.isnan()).sum()

    for_swarm = torch.vmap(summed_loss, in_dims=(0, None, None, None))
    weights = _by_name(model, swarm)
    widest = max(max(parameter.shape) for parameter in model.parameters())
    size = max(_VALUES_AT_ONCE // (len(swarm) * widest), 1)
    totals, count = torch.zeros(len(swarm)), 0
    model.eval()
    model.in_swarm = True
    try:
        with torch.no_grad():
            for start in range(0, len(windows), size):
                picks = slice(start, start + size)
                past, ahead, targets = map(torch.from_numpy, (*windows.inputs(picks), windows.targets(picks)))
                totals += for_swarm(weights, past, ahead, targets)
                count += int((~targets.isnan()).sum())
    finally:
        model.in_swarm = False
    return totals / count


def _by_name(model: Network, swarm: Tensor) -> dict[str, Tensor]:
    shapes = {name: parameter.shape for name, parameter in model.named_parameters()}
    parts = swarm.split([shape.numel() for shape in shapes.values()], dim=1)
    return {name: part.reshape(len(swarm), *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
