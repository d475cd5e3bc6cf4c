"""Forecasters made of boosted trees, which grow in batches."""

from typing import Self, cast

import numpy as np
import torch

from fl_energy.config.model_settings import TreeSettings
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.levels import keeping_the_point
from fl_energy.models.trees.ensemble import TreeEnsemble, at_every_level, batch_of_trees, knot_levels
from fl_energy.models.trees.rows import Rows
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays

_ROWS_PER_PREDICTION_BATCH = 2**16
# With many quantiles, the loss over all rows at once would take far more memory than the rows.
_VALUES_PER_LOSS_BATCH = 2**17


class Booster(Forecaster):
    @property
    def ensemble(self) -> TreeEnsemble:
        return cast(TreeEnsemble, self.module)

    def levels(self, ensembles: int | None = None) -> list[float | None]:
        """Each ensemble's quantile; None for the mean. Their number is by default what the settings ask for."""
        quantiles = self.shape.quantiles
        knots = ensembles - 1 if ensembles else self.ensemble.trees.knots or len(quantiles)
        return [None if self.settings.loss == "mse" else 0.5, *knot_levels(quantiles, knots)]

    def start_for(self, rows: Rows) -> np.ndarray:
        """Rounded, because an exact quantile would be somebody's reading. A correction starts from none."""
        if self.shape.pretrained:
            return np.zeros(len(self.levels()))
        values = [
            rows.residuals.mean() if level is None else np.quantile(rows.residuals, level) for level in self.levels()
        ]
        return np.round(np.array(values, dtype=float), 2)

    def offsets(self, rows: Rows, levels: list[float | None]) -> np.ndarray:
        """What each ensemble's trees are added to, beside the first guess. By row, or one row for all."""
        if rows.spread is None:
            return np.zeros((1, len(levels)))
        return rows.spread @ keeping_the_point(self.shape.quantiles, tuple(levels[1:]))

    def grow(
        self,
        rows: Rows,
        so_far: np.ndarray,
        name: str,
        seed: int,
        by_output: list[TreeSettings] | None = None,
        threads: int = 1,
    ) -> Arrays:
        """Trees for each column of `so_far`, so that a model goes on with the ensembles that it began with."""
        levels = self.levels(so_far.shape[1])
        so_far = so_far + self.offsets(rows, levels)
        models = [
            self.ensemble.fit_trees(rows, so_far[:, output], level, trees, derive_seed(seed, output) % 2**31, threads)
            for output, (level, trees) in enumerate(
                zip(levels, by_output or [self.ensemble.trees] * len(levels), strict=True)
            )
        ]
        return batch_of_trees(name, models)

    def rows_loss(self, predictions: np.ndarray, rows: Rows) -> float:
        """`predictions` has a column for each ensemble."""
        size, losses = max(_VALUES_PER_LOSS_BATCH // self.shape.outputs, 1), []
        for start in range(0, len(rows), size):
            forecasts = at_every_level(predictions[start : start + size], self.shape.quantiles, rows.spread is not None)
            forecasts = forecasts if rows.spread is None else forecasts + rows.spread[start : start + size]
            losses.append(self.loss.each(torch.tensor(forecasts), torch.tensor(rows.residuals[start : start + size])))
        return float(torch.cat(losses).mean())

    def prediction_batch(self) -> int:
        return max(_ROWS_PER_PREDICTION_BATCH // self.shape.horizon, 1)

    def weights(self) -> Arrays:
        return dict(self.ensemble.batches)

    def load_weights(self, weights: Arrays) -> Self:
        self.ensemble.load_batches(weights)
        return self
