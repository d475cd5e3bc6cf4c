"""A model as training and scoring use it. The LightningModule is a part of it, and so keeps its names to itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np
import torch

from fl_energy.config.model_settings import TrainingSettings
from fl_energy.data.windows.windows import Windows
from fl_energy.models.lightning_steps import ForecastSteps
from fl_energy.models.loss import Loss
from fl_energy.models.shape import InputShape
from fl_energy.storage import Arrays

_VALUES_PER_PREDICTION_BATCH = 2**19


class Forecaster(ABC):
    def __init__(self, module: ForecastSteps, shape: InputShape, settings: TrainingSettings) -> None:
        self.module = module
        self.shape = shape
        self.settings = settings
        self.loss = Loss.of(settings, shape.quantiles)

    @abstractmethod
    def weights(self) -> Arrays: ...

    @abstractmethod
    def load_weights(self, weights: Arrays) -> Self: ...

    def predict_inputs(self, past: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Scaled forecasts by window, lead and output."""
        self.module.eval()
        # Not inference mode: a tensor that a plug-in keeps from here could then never be trained with.
        with torch.no_grad():
            return self.module(torch.from_numpy(past), torch.from_numpy(ahead)).detach().numpy()

    def predict(self, windows: Windows) -> np.ndarray:
        size = self.prediction_batch()
        batches = (windows.inputs(slice(start, start + size)) for start in range(0, len(windows), size))
        return np.concatenate([self.predict_inputs(*batch) for batch in batches])

    def prediction_batch(self) -> int:
        return max(_VALUES_PER_PREDICTION_BATCH // (self.shape.window * self.shape.past_width), 1)

    def loss_on(self, windows: Windows) -> float:
        """On no more windows than an epoch has, and always on the same."""
        windows = windows.sample(self.settings.windows, 0)
        forecasts, targets = self.predict(windows), windows.targets(slice(None))
        return float(self.loss.mean(torch.from_numpy(forecasts), torch.from_numpy(targets)))


@contextmanager
def single_threaded() -> Iterator[None]:
    """Sums come out the same on every runtime and machine size, and small models run no slower."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed initialisation and dropout, and leave the caller's random state as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
