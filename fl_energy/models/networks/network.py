"""Forecasters made of weights, which gradients or a swarm can train and a server can average."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from pytorch_lightning.core.hooks import DataHooks, ModelHooks
from torch import Tensor, nn

from fl_energy.config.model_settings import TrainingSettings
from fl_energy.data.windows.windows import Windows
from fl_energy.errors import InputError
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.lightning_steps import Batch, ForecastSteps, default_optimizer, defines
from fl_energy.models.networks.layers import BuiltInNetwork, LaggedNetwork
from fl_energy.models.networks.stacked import Weights
from fl_energy.models.shape import InputShape, dummy_windows
from fl_energy.storage import Arrays

# While they train and travel, a network's trainable weights are one array of this name, and its buffers lie beside
# it under their own. Finished models keep all their names.
VECTOR = "vector"

_NOT_IN_TRAINING = ("validation", "val_", "test", "predict", "dataloader", "prepare_data")
# A model that defines one of these has a say in how it is trained.
_TRAINING_HOOKS = [
    *("training_step", "configure_optimizers", "configure_callbacks", "configure_gradient_clipping", "backward"),
    *("optimizer_step", "optimizer_zero_grad", "lr_scheduler_step"),
    *(
        name
        for name in vars(ModelHooks) | vars(DataHooks)
        if not name.startswith("_") and not any(word in name for word in _NOT_IN_TRAINING)
    ),
]


class Network(Forecaster):
    def __init__(
        self,
        module: ForecastSteps,
        shape: InputShape,
        settings: TrainingSettings,
        rate_factor: float,
        constants: Sequence[str],
        callback_settings: dict[str, dict[str, Any]],
    ) -> None:
        """`rate_factor` scales the steps of an optimiser of the model's own, which the settings do not reach.

        `constants` are frozen parameters that every party builds alike, and that therefore never travel.
        """
        super().__init__(module, shape, settings)
        self.rate_factor, self.callback_settings = rate_factor, callback_settings
        self.own_hooks = [hook for hook in _TRAINING_HOOKS if defines(module, hook)]
        if any(map(nn.parameter.is_lazy, chain(module.parameters(), module.buffers()))):
            self.predict_inputs(*dummy_windows(shape, 2).inputs(slice(None)))
        # The trainable parameters, in the order that they have in a vector of weights.
        self.ordered = {name: one for name, one in sorted(module.named_parameters()) if one.requires_grad}
        stored = module.state_dict().keys() - {*constants}
        # Other frozen parameters count as buffers: no optimiser, swarm or noise may touch them.
        self._buffer_names = sorted(name for name in self._tensors() if name in stored and name not in self.ordered)
        # What it was built with.
        self.initial, self.initial_buffers = self.vector(), self.buffers()
        self._constants = {name: _as_array(self._tensors()[name]) for name in constants}

    @property
    def has_own_optimizer(self) -> bool:
        return "configure_optimizers" in self.own_hooks

    def stack_size(self) -> int:
        """How many of these train best as one batched computation, or 0."""
        return self.module.stack_size(self.settings.batch_size) if isinstance(self.module, LaggedNetwork) else 0

    def window_losses(self, weights: Weights, past: Tensor, ahead: Tensor, targets: Tensor) -> Tensor:
        """Each target's loss under `weights`, and 0 where it was not measured."""
        forecasts = torch.func.functional_call(self.module, weights, (past, ahead))
        return self.loss.each(forecasts, targets.nan_to_num()) * ~targets.isnan()

    @contextmanager
    def unfusing(self) -> Iterator[None]:
        """Where it can, the model keeps to operations that torch.func handles."""
        if not isinstance(self.module, BuiltInNetwork):
            yield
            return
        self.module.unfused = True
        try:
            yield
        finally:
            self.module.unfused = False

    def vector(self) -> np.ndarray:
        return torch.cat([one.detach().flatten() for one in self.ordered.values()] or [torch.zeros(0)]).cpu().numpy()

    def by_name(self, vector: Tensor) -> Weights:
        """Views of a vector of weights, or of a stack of them."""
        parts = vector.split([parameter.numel() for parameter in self.ordered.values()], dim=-1)
        return {
            name: part.view(vector.shape[:-1] + parameter.shape)
            for (name, parameter), part in zip(self.ordered.items(), parts, strict=True)
        }

    def places_of_sites(self, rows: list[int]) -> np.ndarray:
        """Where, in a vector of weights, these sites' own parts lie."""
        names = self.module.by_site if isinstance(self.module, BuiltInNetwork) else ()
        places = self.by_name(torch.arange(len(self.initial))) if names else {}
        return np.concatenate([np.zeros(0, int), *(places[name][rows].numpy().ravel() for name in names)])

    def load_vector(self, vector: np.ndarray) -> Self:
        with torch.no_grad():
            for name, values in self.by_name(torch.tensor(vector)).items():
                self.ordered[name].copy_(values)
        return self

    def buffers(self) -> Arrays:
        """Each with its own type, so that counters stay whole."""
        tensors = self._tensors() if self._buffer_names else {}
        return {name: _as_array(tensors[name]) for name in self._buffer_names}

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        """The default one, as scratch space."""
        return default_optimizer(self.module, self.settings)

    def weights(self) -> Arrays:
        return (
            {name: _as_array(parameter) for name, parameter in self.ordered.items()} | self.buffers() | self._constants
        )

    def require_constants(self) -> None:
        """After training."""
        for name, built in self._constants.items():
            if not np.array_equal(_as_array(self._tensors()[name]), built, equal_nan=True):
                raise InputError(f"The model changes its frozen parameter {name!r} in training. Make it a buffer.")

    def load_weights(self, weights: Arrays) -> Self:
        """Beside a vector, buffers that are not given are those that it was built with."""
        if VECTOR in weights:
            self.load_vector(weights[VECTOR])
            weights = {name: weights.get(name, initial) for name, initial in self.initial_buffers.items()}
        elif weights.keys() - self._constants.keys() != {*self.ordered, *self._buffer_names}:
            raise InputError("The stored weights are not those of this model. Restore them, or repeat the run.")
        tensors = self._tensors() if weights else {}
        with torch.no_grad():
            for name, array in weights.items():
                tensors[name].copy_(torch.tensor(array))
        return self

    def _tensors(self) -> dict[str, Tensor]:
        """Looked up anew, because a model may replace a buffer instead of changing it."""
        return dict(chain(self.module.named_parameters(), self.module.named_buffers()))


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()


def same_arrays(one: Arrays, other: Arrays) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name], equal_nan=True) for name in one)


def batch_of(windows: Windows, picks: np.ndarray | slice) -> Batch:
    past, ahead = windows.inputs(picks)
    return torch.from_numpy(past), torch.from_numpy(ahead), torch.from_numpy(windows.targets(picks))


def buffers_in(state: Arrays) -> Arrays:
    return {name: array for name, array in state.items() if name != VECTOR}
