"""Forecasters made of boosted trees. Their weights are named batches of trees, so ensembles join like dicts."""

import zlib
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import TreeSettings
from fl_energy.models.forecaster import Forecaster, InputShape
from fl_energy.models.tree_rows import Rows, lead_rows
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays

# The constant that each output starts from.
START = "start"

_ROWS_PER_PREDICTION_BATCH = 2**16


def batch_of_trees(name: str, models: list[bytes], share: float = 1.0) -> Arrays:
    """`models` has one for each output, in the library's own format."""
    packed = {f"{name}/{output}": np.frombuffer(zlib.compress(model), np.uint8) for output, model in enumerate(models)}
    return packed | {f"{name}/share": np.array([share])}


def renamed(batch: Arrays, name: str, share: float) -> Arrays:
    return {f"{name}/{key.partition('/')[2]}": array for key, array in batch.items()} | {
        f"{name}/share": np.array([share])
    }


class Booster(Forecaster):
    """Subclasses say how their library grows and reads trees."""

    def __init__(self, shape: InputShape, method: Method, trees: TreeSettings) -> None:
        super().__init__(shape, method)
        self.trees = trees
        self._weights: Arrays = {}
        self._summing: Callable[[np.ndarray], np.ndarray] | None = None

    def fit_trees(
        self, rows: Rows, so_far: np.ndarray, quantile: float | None, trees: TreeSettings, seed: int
    ) -> bytes:
        """Trees that improve on the predictions `so_far`, which they must not include."""
        raise NotImplementedError

    def weighted_sum(self, models: list[bytes], shares: list[float]) -> Callable[[np.ndarray], np.ndarray]:
        raise NotImplementedError

    @property
    def levels(self) -> list[float | None]:
        """Each output's quantile; None for the mean."""
        return [None if self.settings.loss == "mse" else 0.5, *self.shape.quantiles]

    def start_for(self, rows: Rows) -> np.ndarray:
        """Rounded, because an exact quantile would be somebody's reading."""
        values = [
            rows.residuals.mean() if level is None else np.quantile(rows.residuals, level) for level in self.levels
        ]
        return np.round(np.array(values, dtype=float), 2)

    def grow(
        self, rows: Rows, so_far: np.ndarray, name: str, seed: int, by_output: list[TreeSettings] | None = None
    ) -> Arrays:
        models = [
            self.fit_trees(rows, so_far[:, output], level, trees, derive_seed(seed, output) % 2**31)
            for output, (level, trees) in enumerate(
                zip(self.levels, by_output or [self.trees] * len(self.levels), strict=True)
            )
        ]
        return batch_of_trees(name, models)

    def summing(self, weights: Arrays) -> Callable[[np.ndarray], np.ndarray]:
        """From features to what these weights add to each output."""
        names = sorted(key.removesuffix("/share") for key in weights if key.endswith("/share"))
        shares = [float(weights[f"{name}/share"][0]) for name in names]
        sums = [
            self.weighted_sum([zlib.decompress(weights[f"{name}/{output}"].tobytes()) for name in names], shares)
            for output in range(self.shape.outputs)
            if names
        ]
        start = weights.get(START, np.zeros(self.shape.outputs))
        return lambda features: (
            start + (np.column_stack([one(features) for one in sums]) if sums else np.zeros((len(features), 1)))
        )

    def rows_loss(self, predictions: np.ndarray, rows: Rows) -> float:
        return float(self.losses(torch.tensor(predictions), torch.tensor(rows.residuals)).mean())

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        self._summing = self._summing or self.summing(self._weights)
        windows, leads = np.divmod(np.arange(len(past) * self.shape.horizon), self.shape.horizon)
        features, guess = lead_rows(past.numpy(), ahead.numpy(), windows, leads, self.shape)
        forecasts = guess[:, None] + self._summing(features)
        return torch.from_numpy(forecasts.astype(np.float32)).unflatten(0, (len(past), self.shape.horizon))

    def prediction_batch(self) -> int:
        return max(_ROWS_PER_PREDICTION_BATCH // self.shape.horizon, 1)

    def weights(self) -> Arrays:
        return dict(self._weights)

    def load_weights(self, weights: Arrays) -> Self:
        self._weights, self._summing = dict(weights), None
        return self
