"""DP-SGD (Abadi et al., 2016) on Opacus's optimiser: each window's gradient is clipped, and their sum noised."""

from collections.abc import Sequence

import numpy as np
import torch
from opacus.optimizers import DPOptimizer
from torch import Tensor

from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.lightning_steps import OPTIMIZERS
from fl_energy.models.networks.network import Network, batch_of
from fl_energy.models.networks.stacked import Weights
from fl_energy.privacy.noise import Noise
from fl_energy.training.networks.learner import Epoch

# Windows times weights: the per-window gradients that are held at a time.
_GRADIENTS_AT_ONCE = 2**23


class _SecretNoise(DPOptimizer):
    """Opacus draws from torch's generator, whose state could be guessed."""

    source: Noise

    def add_noise(self) -> None:
        for parameter in self.params:
            noise = self.source.gaussian(parameter.numel(), self.noise_multiplier * self.max_grad_norm)
            parameter.grad = torch.from_numpy(noise).view_as(parameter).add(parameter.summed_grad).float()


def train_privately(
    epochs: Sequence[Epoch], sample_rate: float, bound: float, multiplier: float, steps: int, noise: Noise
) -> None:
    """Each epoch is `steps` batches, in which every window takes part with the chance `sample_rate`."""
    learner = epochs[0].learner
    model, windows = learner.load_into_model(), learner.windows
    parameters, anchors = model.ordered, model.by_name(torch.tensor(learner.anchor))
    optimizer = _SecretNoise(
        _optimizer_for(model),
        noise_multiplier=multiplier,
        max_grad_norm=bound,
        expected_batch_size=sample_rate * len(windows),
    )
    optimizer.source = noise

    def loss(weights: Weights, past: Tensor, ahead: Tensor, targets: Tensor) -> Tensor:
        return model.window_losses(weights, past[None], ahead[None], targets[None]).sum() / (~targets.isnan()).sum()

    by_window = torch.vmap(torch.func.grad(loss), in_dims=(None, 0, 0, 0), randomness="different")
    at_once = max(_GRADIENTS_AT_ONCE // len(learner.weights), 1)
    model.module.train()
    with model.unfusing(), seeded_torch(epochs[0].seed):
        for epoch in (epoch for epoch in epochs for _ in range(steps)):
            if not model.has_own_optimizer:
                optimizer.param_groups[0]["lr"] = epoch.learning_rate
            picks = np.flatnonzero(noise.uniform(len(windows)) < sample_rate)
            for parameter in parameters.values():
                parameter.summed_grad = torch.zeros_like(parameter)  # type: ignore[attr-defined]
            for start in range(0, len(picks), at_once):
                weights = {name: parameter.detach() for name, parameter in parameters.items()}
                for name, gradients in by_window(weights, *batch_of(windows, picks[start : start + at_once])).items():
                    parameters[name].grad_sample = gradients  # type: ignore[attr-defined]
                optimizer.clip_and_accumulate()
            optimizer.add_noise()
            for name, parameter in parameters.items():
                # The proximal term holds no readings, so it needs neither clipping nor noise.
                pull = learner.pull * (parameter.detach() - anchors[name])
                parameter.grad = parameter.grad / optimizer.expected_batch_size + pull
            optimizer.original_optimizer.step()
    optimizer.zero_grad(set_to_none=True)
    learner.read_from_model()


def _optimizer_for(model: Network) -> torch.optim.Optimizer:
    if not model.has_own_optimizer:
        kind = OPTIMIZERS[model.settings.optimizer]
        return kind(model.ordered.values(), weight_decay=model.settings.decay_of_weights)
    optimizer = model.module.configure_optimizers()
    # Any parameter that it left out would get no noise.
    stepped = [
        id(one) for group in getattr(optimizer, "param_groups", ()) for one in group["params"] if one.requires_grad
    ]
    if set(stepped) != set(map(id, model.ordered.values())):
        raise ValueError("DP-SGD takes one optimiser of all trainable weights, and no scheduler")
    return optimizer
