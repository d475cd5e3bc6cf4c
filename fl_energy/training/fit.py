"""A model trained in one place with early stopping, which can be put away between epochs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from fl_energy.data.windows.windows import Windows
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.networks.network import Network
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import START
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.networks.learner import Epoch, Learner, require_finite
from fl_energy.training.networks.scheduling import Training, carry_out, trained
from fl_energy.training.stored_state import restored, stored
from fl_energy.training.trees.cached_ensemble import CachedEnsemble
from fl_energy.training.trees.spare_cores import SpareCores

_OWN_OPTIMIZERS = "own_optimizers"


class Fit(ABC):
    def __init__(self, model: Forecaster) -> None:
        self.model = model
        self.best = BestSoFar(model.settings.patience)

    def start_from(self, weights: Arrays) -> None:
        """The start competes too, so that going on from it never ends worse on validation."""
        self._adopt(weights)
        self._validate()

    def training(self, epoch: int, seed: int) -> Training[tuple[float, float]]:
        """One epoch. Returns the training and the validation loss."""
        return (yield from self._train_epoch(epoch, seed)), self._validate()

    def run_epoch(self, epoch: int, seed: int) -> tuple[float, float]:
        return carry_out(self.training(epoch, seed))

    def snapshot(self) -> Snapshot:
        return Snapshot({"weights": self._weights(), "working": self._working_state()}) | self.best.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self._load(snapshot.groups["weights"], snapshot.groups["working"])
        self.best.restore(snapshot)

    def _validate(self) -> float:
        """Each site counts the same, as in a federation."""
        loss = require_finite(fmean(self._validation_losses()))
        self.best.observe(loss, self._weights())
        return loss

    @abstractmethod
    def _adopt(self, weights: Arrays) -> None: ...

    @abstractmethod
    def _train_epoch(self, epoch: int, seed: int) -> Training[float]: ...

    @abstractmethod
    def _validation_losses(self) -> list[float]: ...

    @abstractmethod
    def _weights(self) -> Arrays: ...

    @abstractmethod
    def _working_state(self) -> Arrays: ...

    @abstractmethod
    def _load(self, weights: Arrays, working_state: Arrays) -> None: ...


class NetworkFit(Fit):
    """Many may share one model, which they use as scratch space."""

    model: Network

    def __init__(self, model: Network, train: Windows, validation: Sequence[Windows], epochs: int = 1) -> None:
        super().__init__(model)
        self.learner = Learner(model, train, model.initial, epochs=epochs)
        self._validation = validation

    def training(self, epoch: int, seed: int) -> Training[tuple[float, float]]:
        losses = yield from super().training(epoch, seed)
        self.learner.validation_losses = [*(self.learner.validation_losses or ()), losses[1]]
        return losses

    def snapshot(self) -> Snapshot:
        if not self.model.has_own_optimizer:
            return super().snapshot()
        own = stored([self.learner.own_optimizers, self.learner.validation_losses])
        return super().snapshot() | own.nested(_OWN_OPTIMIZERS)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        if _OWN_OPTIMIZERS in snapshot.facts:
            self.learner.own_optimizers, self.learner.validation_losses = restored(snapshot.part(_OWN_OPTIMIZERS))

    def _adopt(self, weights: Arrays) -> None:
        self.model.load_weights(weights)
        self.learner.take_back_state()

    def _train_epoch(self, epoch: int, seed: int) -> Training[float]:
        return trained(Epoch(self.learner, epoch, seed))

    def _validation_losses(self) -> list[float]:
        return [self.learner.loss_on(windows) for windows in self._validation]

    def _weights(self) -> Arrays:
        return self.learner.state

    def _working_state(self) -> Arrays:
        return {"moments": self.learner.moments, "steps": np.array([self.learner.steps])}

    def _load(self, weights: Arrays, working_state: Arrays) -> None:
        self.learner.set_state(weights)
        self.learner.moments, self.learner.steps = working_state["moments"], int(working_state["steps"][0])


class TreeFit(Fit):
    """An epoch adds a batch of trees."""

    model: Booster

    def __init__(self, model: Booster, train: Windows, validation: Sequence[Windows], threads: int | None = 1) -> None:
        super().__init__(model)
        self._cache = CachedEnsemble(model, [train], validation)
        self._cores = SpareCores(threads)

    def _adopt(self, weights: Arrays) -> None:
        self.model.load_weights(weights)
        self._cache.start_from(weights)

    def _add(self, weights: Arrays) -> None:
        self.model.load_weights(self.model.weights() | weights)
        self._cache.add(weights)

    def _train_epoch(self, epoch: int, seed: int) -> Training[float]:
        # Trees gain nothing from waiting for other sites.
        yield from ()
        if not self.model.weights():
            self._add({START: self.model.start_for(self._cache.rows[0])})
        with self._cores.batch() as threads:
            trees = self._cache.grow(f"own-{epoch:05}", seed, threads)
        self._add(trees)
        return self._cache.training_loss()

    def _validation_losses(self) -> list[float]:
        return self._cache.validation_losses()

    def _working_state(self) -> Arrays:
        return self._cache.state()

    def _weights(self) -> Arrays:
        return self.model.weights()

    def _load(self, weights: Arrays, working_state: Arrays) -> None:
        self.model.load_weights(weights)
        self._cache.load_state(working_state)


def new_fit(
    model: Forecaster, train: Windows, validation: Sequence[Windows], epochs: int = 1, threads: int | None = 1
) -> Fit:
    """`epochs` is how many are planned. Trees use at most `threads` of the free cores; None is no limit."""
    if isinstance(model, Booster):
        return TreeFit(model, train, validation, threads)
    assert isinstance(model, Network)
    return NetworkFit(model, train, validation, epochs)
