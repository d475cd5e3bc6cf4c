"""An ensemble's predictions on the training and validation rows, so that old trees are never run again."""

from collections.abc import Sequence

import numpy as np

from fl_energy.data.windows import Windows
from fl_energy.models.booster import Booster
from fl_energy.models.tree_memory import rows_of
from fl_energy.storage import Arrays


class CachedEnsemble:
    def __init__(self, model: Booster, train: Sequence[Windows], validation: Sequence[Windows]) -> None:
        """`train` is joined into one set of rows. Give the sites' own windows, by which the rows are remembered."""
        self.model = model
        self.rows = [rows_of(train, model.shape), *(rows_of([windows], model.shape) for windows in validation)]
        # One column widens to as many as the first weights have, which a stored model decides and not the settings.
        self.predictions = [np.zeros((len(rows), 1)) for rows in self.rows]

    def add(self, weights: Arrays) -> None:
        summing = self.model.ensemble.summing(weights)
        self.predictions = [
            so_far + summing(rows.features) for so_far, rows in zip(self.predictions, self.rows, strict=True)
        ]

    def grow(self, name: str, seed: int, threads: int = 1) -> Arrays:
        return self.model.grow(self.rows[0], self.predictions[0], name, seed, threads=threads)

    def training_loss(self) -> float:
        return self.model.rows_loss(self.predictions[0], self.rows[0])

    def validation_losses(self) -> list[float]:
        return [self.model.rows_loss(*pair) for pair in zip(self.predictions[1:], self.rows[1:], strict=True)]

    def state(self) -> Arrays:
        return {str(position): predictions for position, predictions in enumerate(self.predictions)}

    def load_state(self, arrays: Arrays) -> None:
        self.predictions = [arrays[str(position)] for position in range(len(self.rows))]
