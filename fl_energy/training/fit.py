"""A model trained in one place with early stopping, which can be put away between epochs."""

from collections.abc import Sequence
from statistics import fmean

from fl_energy.data.windows import Windows
from fl_energy.models.base import Forecaster
from fl_energy.storage import Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.gradient import load_optimizer_state, optimizer_state, require_finite, train_epoch


class Fit:
    def __init__(self, model: Forecaster, train: Windows, validation: Sequence[Windows]) -> None:
        self.model = model
        self.best = BestSoFar(model.settings.patience)
        self._train = train
        self._validation = validation

    def validate(self) -> float:
        """Each site counts the same, as in a federation."""
        loss = require_finite(fmean(self.model.loss_on(windows) for windows in self._validation))
        self.best.observe(loss, self.model.weights())
        return loss

    def run_epoch(self, epoch: int, seed: int) -> tuple[float, float]:
        """Returns the training and the validation loss."""
        return train_epoch(self.model, self._train, epoch, seed), self.validate()

    def snapshot(self) -> Snapshot:
        current = Snapshot({"weights": self.model.weights(), "optimizer": optimizer_state(self.model)})
        return current | self.best.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.model.load_weights(snapshot.groups["weights"])
        load_optimizer_state(self.model, snapshot.groups.get("optimizer", {}))
        self.best.restore(snapshot)
