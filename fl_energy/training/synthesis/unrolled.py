"""Dataset distillation (Wang et al., 2018): windows and step sizes that take the initial weights to a good model."""

import numpy as np
import torch
from torch import Tensor

from fl_energy.config.federation_settings import OneShotSettings
from fl_energy.data.windows.windows import Windows
from fl_energy.models.networks.network import Network, batch_of
from fl_energy.training.networks.learner import require_finite

_RATE = 0.15


def distil(model: Network, windows: Windows, settings: OneShotSettings, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Blocks, as in `synthetic`, which start from noise; and a step size for each step of their replay."""
    rng, shape = np.random.default_rng(seed), model.shape
    blocks = torch.tensor(rng.random((settings.windows, shape.window + shape.horizon, shape.past_width), np.float32))
    log_sizes = torch.full((settings.steps,), settings.step_size).log()
    learned = blocks.requires_grad_(), log_sizes.requires_grad_()
    optimizer = torch.optim.Adam(learned, _RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.iterations)
    for _ in range(settings.iterations):
        weights = _descend(model, blocks, log_sizes.exp())
        real = batch_of(windows, rng.integers(len(windows), size=settings.real_batch))
        optimizer.zero_grad()
        loss = model.window_losses(model.by_name(weights), *real).mean()
        require_finite(loss.item())
        loss.log().backward(inputs=learned)
        torch.nn.utils.clip_grad_norm_(learned, 1.0)
        optimizer.step()
        schedule.step()
    return blocks.detach().numpy(), log_sizes.detach().exp().numpy()


def replay(model: Network, blocks: np.ndarray, step_sizes: np.ndarray) -> np.ndarray:
    """The weights that the windows were learned to give. Under any other training they mean nothing."""
    return _descend(model, torch.tensor(blocks, dtype=torch.float32), torch.tensor(step_sizes)).detach().numpy()


def _descend(model: Network, blocks: Tensor, step_sizes: Tensor) -> Tensor:
    shape, weights = model.shape, torch.tensor(model.initial, requires_grad=True)
    past, future = blocks.split([shape.window, shape.horizon], dim=1)
    batch = past, future[..., shape.past_width - shape.ahead_width :], future[..., 0]
    model.module.eval()
    with model.unfusing():
        for size in step_sizes:
            loss = model.window_losses(model.by_name(weights), *batch).mean()
            weights = weights - size * torch.autograd.grad(loss, weights, create_graph=blocks.requires_grad)[0]
    return weights
