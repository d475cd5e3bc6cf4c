"""A swarm as the optimiser of a network's weights."""

import torch
from torch import Tensor

from fl_energy.data.windows.windows import Windows
from fl_energy.models.networks.network import Network, batch_of
from fl_energy.training.networks.learner import Epoch
from fl_energy.training.networks.swarm import minimise

# Particles times windows times a layer's width: what one batched operation may hold.
_VALUES_AT_ONCE = 2**19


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
