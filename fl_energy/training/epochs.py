"""Training one network for an epoch."""

from collections.abc import Iterator

import numpy as np
import torch

from fl_energy.data.windows import Windows
from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.network import Batch, Network, batch_of
from fl_energy.training.learner import Epoch, Learner
from fl_energy.training.swarm_epoch import run_swarm
from fl_energy.training.trainer import run_with_trainer

BATCHES_PER_GATHER = 32

_MOMENTS = ("exp_avg", "exp_avg_sq")


def train_epoch(epoch: Epoch) -> float:
    """Returns the mean loss, without penalties."""
    learner = epoch.learner
    model, settings = learner.model.load_vector(learner.weights), learner.model.settings
    model.pull_towards(learner.anchor, learner.pull)
    if settings.optimizer == "pso":
        loss = run_swarm(model, learner.windows, epoch.decay, epoch.seed)
    else:
        _lend_optimizer(learner, settings.learning_rate * epoch.decay)
        model.train()
        run = run_with_trainer if settings.engine == "trainer" else _run_plain_loop
        with seeded_torch(epoch.seed):
            loss = run(model, _batches(learner.windows, epoch.order(), settings.batch_size)) / len(learner.windows)
        _take_back_optimizer(learner)
    learner.weights = model.vector()
    return loss


def _lend_optimizer(learner: Learner, rate: float) -> None:
    model, optimizer = learner.model, learner.model.optimizer
    optimizer.param_groups[0]["lr"] = rate
    optimizer.state.clear()
    if learner.steps:
        for name, moments in model.by_name(torch.from_numpy(learner.moments)).items():
            optimizer.state[model.ordered[name]] = dict(zip(_MOMENTS, moments, strict=True)) | {
                "step": torch.tensor(float(learner.steps))
            }


def _take_back_optimizer(learner: Learner) -> None:
    model = learner.model
    if model.settings.optimizer == "adam":
        states = [model.optimizer.state[parameter] for parameter in model.ordered.values()]
        learner.steps = int(states[0]["step"])
        learner.moments = np.stack(
            [torch.cat([state[moment].flatten() for state in states]).cpu().numpy() for moment in _MOMENTS]
        )


def _batches(windows: Windows, order: np.ndarray, size: int) -> Iterator[Batch]:
    for start in range(0, len(order), size * BATCHES_PER_GATHER):
        picks = order[start : start + size * BATCHES_PER_GATHER]
        yield from zip(*(part.split(size) for part in batch_of(windows, picks)), strict=True)


def _run_plain_loop(model: Network, batches: Iterator[Batch]) -> float:
    total = 0.0
    for index, batch in enumerate(batches):
        step = model.training_step(batch, index)
        model.optimizer.zero_grad()
        step["loss"].backward()
        model.optimizer.step()
        total += step["error"].item() * len(batch[2])
    return total
