"""Training a network, an epoch at a time."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from fl_energy.data.windows import Windows
from fl_energy.errors import DivergedError
from fl_energy.models.base import seeded_torch
from fl_energy.models.network import Batch, Network
from fl_energy.storage import Arrays
from fl_energy.training.swarm_epoch import run_swarm
from fl_energy.training.trainer import run_with_trainer

# Targets are scaled to 0..1, so a loss beyond this is no slow start.
_HOPELESS_LOSS = 100.0
_BATCHES_PER_GATHER = 32


def train_epoch(model: Network, windows: Windows, epoch: int, seed: int) -> float:
    """One shuffled pass, or one swarm search. `epoch` counts from 1. Returns the mean loss, without penalties."""
    settings = model.settings
    decay = settings.rate_decay ** (epoch - 1)
    if settings.optimizer == "pso":
        return require_finite(run_swarm(model, windows, decay, seed))
    for group in model.optimizer.param_groups:
        group["lr"] = settings.learning_rate * decay
    model.train()
    batches = _batches(windows, settings.batch_size, np.random.default_rng(seed))
    run = run_with_trainer if settings.engine == "trainer" else _run_plain_loop
    with seeded_torch(seed):
        loss = run(model, batches) / len(windows)
    if loss > _HOPELESS_LOSS:
        raise _diverged(loss)
    return require_finite(loss)


def require_finite(loss: float) -> float:
    if not math.isfinite(loss):
        raise _diverged(loss)
    return loss


def optimizer_state(model: Network) -> Arrays:
    state = model.optimizer.state_dict()["state"]
    return {f"{index}.{name}": value.numpy() for index, entry in state.items() for name, value in entry.items()}


def load_optimizer_state(model: Network, arrays: Arrays) -> None:
    state: dict[int, dict[str, torch.Tensor]] = {}
    for key, array in arrays.items():
        index, name = key.split(".", 1)
        state.setdefault(int(index), {})[name] = torch.tensor(array)
    model.optimizer.load_state_dict(model.optimizer.state_dict() | {"state": state})


def _diverged(loss: float) -> DivergedError:
    return DivergedError(
        f"the loss diverged (it reached {loss:.3g}). Lower training.learning_rate, or federation.server_rate if set."
    )


def _batches(windows: Windows, size: int, rng: np.random.Generator) -> Iterator[Batch]:
    order = rng.permutation(len(windows))
    for start in range(0, len(order), size * _BATCHES_PER_GATHER):
        picks = order[start : start + size * _BATCHES_PER_GATHER]
        past, ahead = (torch.from_numpy(inputs).split(size) for inputs in windows.inputs(picks))
        yield from zip(past, ahead, torch.from_numpy(windows.targets(picks)).split(size), strict=True)


def _run_plain_loop(model: Network, batches: Iterator[Batch]) -> float:
    total = 0.0
    for index, batch in enumerate(batches):
        step = model.training_step(batch, index)
        model.optimizer.zero_grad()
        step["loss"].backward()
        model.optimizer.step()
        total += step["error"].item() * len(batch[2])
    return total
