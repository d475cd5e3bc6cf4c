"""The LightningModule that every trained forecaster builds on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from fl_energy.config import Method, Preparation
from fl_energy.data.layout import Layout
from fl_energy.data.windows import Windows
from fl_energy.storage import Arrays

Batch = tuple[Tensor, Tensor, Tensor]

_LOSSES = {"mse": functional.mse_loss, "mae": functional.l1_loss}
_STEPS_PER_PREDICTION_BATCH = 2**15


@dataclass(frozen=True)
class InputShape:
    window: int
    horizon: int
    past_width: int
    ahead_width: int

    @classmethod
    def of(cls, preparation: Preparation, layout: Layout) -> Self:
        return cls(preparation.window, preparation.horizon, layout.past_width, layout.ahead_width)


class Forecaster(LightningModule):
    """Subclasses build their layers and define `forward(past, ahead)`, which gives a value per lead."""

    def __init__(self, shape: InputShape, method: Method) -> None:
        super().__init__()
        self.shape = shape
        self.settings = method.training
        self._anchor: list[Tensor] = []
        self._pull = 0.0

    def training_step(self, batch: Batch, batch_index: int) -> dict[str, Tensor]:
        past, ahead, target = batch
        loss = error = self._error(self(past, ahead), target)
        if self._pull:
            pairs = zip(self.parameters(), self._anchor, strict=True)
            distance = torch.cat([(weight - anchor.to(weight.device)).flatten() for weight, anchor in pairs])
            loss = error + self._pull / 2 * distance.square().sum()
        return {"loss": loss, "error": error.detach()}

    def pull_towards(self, weights: Arrays, strength: float) -> None:
        """Add the proximal term, strength / 2 * ||w - weights||², to the loss."""
        self._anchor = [torch.tensor(weights[name]) for name, _ in self.named_parameters()]
        self._pull = strength

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        kind = torch.optim.Adam if self.settings.optimizer == "adam" else torch.optim.SGD
        return kind(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def weights(self) -> Arrays:
        return {name: tensor.cpu().numpy().copy() for name, tensor in self.state_dict().items()}

    def load_weights(self, weights: Arrays) -> Self:
        self.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return self

    def predict(self, windows: Windows) -> np.ndarray:
        """Scaled forecasts, a row per window and a column per lead."""
        self.eval()
        size = max(_STEPS_PER_PREDICTION_BATCH // windows.window, 1)
        outputs = []
        with torch.inference_mode():
            for start in range(0, len(windows), size):
                past, ahead = windows.inputs(slice(start, start + size))
                outputs.append(self(torch.from_numpy(past), torch.from_numpy(ahead)))
        return torch.cat(outputs).numpy()

    def loss_on(self, windows: Windows) -> float:
        forecasts, targets = self.predict(windows), windows.targets(slice(None))
        return float(self._error(torch.from_numpy(forecasts), torch.from_numpy(targets)))

    def _error(self, forecasts: Tensor, targets: Tensor) -> Tensor:
        # Every window has a measured lead, so with only one there is nothing to mask.
        if self.shape.horizon > 1:
            measured = ~targets.isnan()
            forecasts, targets = forecasts[measured], targets[measured]
        return _LOSSES[self.settings.loss](forecasts, targets)


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed initialisation and dropout, and leave the caller's random state as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def single_threaded() -> Iterator[None]:
    """Sums come out the same on every runtime and machine size, and small models run no slower."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
