"""Forecasters made of boosted trees, which grow in batches."""

from typing import Self, cast

import numpy as np
import torch

from fl_energy.config.model_settings import TreeSettings
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.tree_ensemble import TreeEnsemble, batch_of_trees
from fl_energy.models.tree_rows import Rows
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays

_ROWS_PER_PREDICTION_BATCH = 2**16


class Booster(Forecaster):
    @property
    def ensemble(self) -> TreeEnsemble:
        return cast(TreeEnsemble, self.module)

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
            self.ensemble.fit_trees(rows, so_far[:, output], level, trees, derive_seed(seed, output) % 2**31)
            for output, (level, trees) in enumerate(
                zip(self.levels, by_output or [self.ensemble.trees] * len(self.levels), strict=True)
            )
        ]
        return batch_of_trees(name, models)

    def rows_loss(self, predictions: np.ndarray, rows: Rows) -> float:
        return float(self.loss.each(torch.tensor(predictions), torch.tensor(rows.residuals)).mean())

    def prediction_batch(self) -> int:
        return max(_ROWS_PER_PREDICTION_BATCH // self.shape.horizon, 1)

    def weights(self) -> Arrays:
        return dict(self.ensemble.batches)

    def load_weights(self, weights: Arrays) -> Self:
        self.ensemble.load_batches(weights)
        return self
