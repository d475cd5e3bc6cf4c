"""An ensemble's predictions on the training and validation rows, so that old trees are never run again."""

import hashlib
from collections.abc import Sequence

import numpy as np

from fl_energy.data.windows.windows import Windows
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import by_round
from fl_energy.models.trees.memory import remembered, rows_of
from fl_energy.storage import Arrays

_DIGEST = "digest"
# Up to here, copying all rows into one matrix costs less than going through the trees once for each set.
_MOST_ROWS_TO_JOIN = 2**16


class CachedEnsemble:
    def __init__(self, model: Booster, train: Sequence[Windows], validation: Sequence[Windows]) -> None:
        """`train` is joined into one set of rows. Give the sites' own windows, by which the rows are remembered."""
        self.model = model
        self.rows = [rows_of(train, model.shape), *(rows_of([windows], model.shape) for windows in validation)]
        # One column widens to as many as the first weights have, which a stored model decides and not the settings.
        self.predictions = [np.zeros((len(rows), 1)) for rows in self.rows]
        # Of all the weights that were added.
        self._digest = _digest_of({})

    def add(self, weights: Arrays) -> None:
        summing, ends = self.model.ensemble.summing(weights), np.cumsum([len(rows) for rows in self.rows])
        if ends[-1] <= _MOST_ROWS_TO_JOIN:
            sums = np.split(summing(np.concatenate([rows.features for rows in self.rows])), ends[:-1])
        else:
            sums = [summing(rows.features) for rows in self.rows]
        self.predictions = [so_far + more for so_far, more in zip(self.predictions, sums, strict=True)]
        self._digest = self._digest ^ _digest_of(weights)

    def start_from(self, weights: Arrays) -> None:
        """Round by round, which gives the very bits that were set aside if this process saw those rounds."""
        digest = self._digest ^ _digest_of(weights)
        for known, predictions in self._aside().values():
            if np.array_equal(known, digest):
                self._digest, self.predictions = digest, predictions
                return
        for part in by_round(weights):
            self.add(part)

    def set_aside(self, number: int, best: int) -> None:
        """Keep this round's predictions in memory for `start_from`, and of the earlier ones only the best round's."""
        aside = self._aside()
        for other in set(aside) - {best}:
            del aside[other]
        aside[number] = self._digest, self.predictions

    def grow(self, name: str, seed: int, threads: int = 1) -> Arrays:
        return self.model.grow(self.rows[0], self.predictions[0], name, seed, threads=threads)

    def training_loss(self) -> float:
        return self.model.rows_loss(self.predictions[0], self.rows[0])

    def validation_losses(self) -> list[float]:
        return [self.model.rows_loss(*pair) for pair in zip(self.predictions[1:], self.rows[1:], strict=True)]

    def state(self) -> Arrays:
        arrays = {str(position): predictions for position, predictions in enumerate(self.predictions)}
        return arrays | {_DIGEST: self._digest}

    def load_state(self, arrays: Arrays) -> None:
        self.predictions = [arrays[str(position)] for position in range(len(self.rows))]
        # A state stored without a digest gets one that matches no weights.
        self._digest = arrays.get(_DIGEST, ~_digest_of({}))

    def _aside(self) -> dict[int, tuple[np.ndarray, list[np.ndarray]]]:
        return remembered(self.rows, "predictions", dict)


def _digest_of(weights: Arrays) -> np.ndarray:
    """That of several weights together is the exclusive or of theirs."""
    digest = np.zeros(32, np.uint8)
    for key, array in weights.items():
        digest ^= np.frombuffer(hashlib.sha256(key.encode() + array.tobytes()).digest(), np.uint8)
    return digest
