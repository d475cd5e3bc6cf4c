"""An optimiser's state passes between a learner and whichever optimiser trains it next."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.optim import Optimizer

from fl_energy.training.networks.learner import Learner

_MOMENTS = ("exp_avg", "exp_avg_sq")


def load_optimizer_state(learner: Learner, optimizers: Sequence[Optimizer]) -> None:
    """The rates stay those of the optimisers."""
    model = learner.model
    if model.has_own_optimizer:
        for optimizer, state in zip(optimizers, learner.own_optimizers, strict=False):
            groups = zip(state["param_groups"], optimizer.param_groups, strict=True)
            optimizer.load_state_dict(state | {"param_groups": [kept | {"lr": now["lr"]} for kept, now in groups]})
        return
    (optimizer,) = optimizers
    optimizer.state.clear()
    if learner.steps:
        for name, moments in model.by_name(torch.from_numpy(learner.moments)).items():
            parameter = model.ordered[name]
            state = dict(zip(_MOMENTS, moments, strict=True)) | {"step": torch.tensor(float(learner.steps))}
            optimizer.state[parameter] = {key: value.to(parameter.device) for key, value in state.items()}


def keep_optimizer_state(learner: Learner, optimizers: Sequence[Optimizer]) -> None:
    model = learner.model
    if model.has_own_optimizer:
        learner.own_optimizers = [optimizer.state_dict() for optimizer in optimizers]
    elif model.settings.optimizer == "adam":
        # A parameter that no forecast depends on has no state.
        states = [
            optimizers[0].state.get(parameter) or dict.fromkeys(_MOMENTS, torch.zeros_like(parameter))
            for parameter in model.ordered.values()
        ]
        learner.steps = max(int(state.get("step", 0)) for state in states)
        learner.moments = np.stack(
            [torch.cat([state[moment].flatten() for state in states]).cpu().numpy() for moment in _MOMENTS]
        )
