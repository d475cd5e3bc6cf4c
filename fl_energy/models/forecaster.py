"""The LightningModule that every trained forecaster builds on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.data.layout import Layout
from fl_energy.data.windows import Windows
from fl_energy.storage import Arrays

_VALUES_PER_PREDICTION_BATCH = 2**19


@dataclass(frozen=True)
class InputShape:
    window: int
    horizon: int
    past_width: int
    ahead_width: int
    quantiles: tuple[float, ...] = ()
    steps_a_day: int = 24
    # The last three columns known ahead are the sun's, clear-sky irradiance first.
    solar: bool = False

    @classmethod
    def of(cls, preparation: Preparation, layout: Layout) -> Self:
        widths, day = (layout.past_width, layout.ahead_width), max(round(86400 / layout.step_seconds), 1)
        return cls(preparation.window, preparation.horizon, *widths, tuple(preparation.quantiles), day, layout.solar)

    @property
    def outputs(self) -> int:
        """For each lead: the point forecast, then the quantiles."""
        return 1 + len(self.quantiles)


class Forecaster(LightningModule):
    """`forward(past, ahead)` gives scaled forecasts by window, lead and output."""

    def __init__(self, shape: InputShape, method: Method) -> None:
        super().__init__()
        self.shape = shape
        self.settings = method.training

    def weights(self) -> Arrays:
        raise NotImplementedError

    def load_weights(self, weights: Arrays) -> Self:
        raise NotImplementedError

    def losses(self, forecasts: Tensor, targets: Tensor) -> Tensor:
        """For each target: the point forecast's loss plus the quantiles' mean pinball loss."""
        errors = targets.unsqueeze(-1) - forecasts
        point = errors[..., 0].square() if self.settings.loss == "mse" else errors[..., 0].abs()
        if not self.shape.quantiles:
            return point
        levels = errors.new_tensor(self.shape.quantiles)
        return point + torch.maximum(levels * errors[..., 1:], (levels - 1) * errors[..., 1:]).mean(-1)

    def mean_loss(self, forecasts: Tensor, targets: Tensor) -> Tensor:
        # Every window has a measured lead, so with only one there is nothing to mask.
        if self.shape.horizon > 1:
            measured = ~targets.isnan()
            forecasts, targets = forecasts[measured], targets[measured]
        return self.losses(forecasts, targets).mean()

    def predict_inputs(self, past: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        self.eval()
        with torch.inference_mode():
            return self(torch.from_numpy(past), torch.from_numpy(ahead)).numpy()

    def predict(self, windows: Windows) -> np.ndarray:
        size = self.prediction_batch()
        batches = (windows.inputs(slice(start, start + size)) for start in range(0, len(windows), size))
        return np.concatenate([self.predict_inputs(*batch) for batch in batches])

    def prediction_batch(self) -> int:
        return max(_VALUES_PER_PREDICTION_BATCH // (self.shape.window * self.shape.past_width), 1)

    def loss_on(self, windows: Windows) -> float:
        forecasts, targets = self.predict(windows), windows.targets(slice(None))
        return float(self.mean_loss(torch.from_numpy(forecasts), torch.from_numpy(targets)))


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
