"""A model trained in one place with early stopping, which can be put away between epochs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from fl_energy.data.windows.windows import Windows
from fl_energy.journal import writing_to
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.networks.network import VECTOR, Network, buffers_in
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import START
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.early_stopping import BestSoFar
from fl_energy.training.networks.learner import Epoch, Learner, require_finite
from fl_energy.training.networks.own_validation import validation_loss
from fl_energy.training.networks.scheduling import Training, carry_out, trained
from fl_energy.training.stored_state import restored, stored
from fl_energy.training.trees.cached_ensemble import CachedEnsemble
from fl_energy.training.trees.spare_cores import SpareCores

_OWN_OPTIMIZERS = "own_optimizers"


class Fit(ABC):
    def __init__(self, model: Forecaster) -> None:
        self.model = model
        self.best = BestSoFar(model.settings.patience)

    @abstractmethod
    def start_from(self, weights: Arrays) -> None:
        """The start competes too, so that going on from it never ends worse on validation."""

    @abstractmethod
    def training(self, epoch: int, seed: int) -> Training[tuple[float, float]]:
        """One epoch. Returns the training and the validation loss."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...

    def run_epoch(self, epoch: int, seed: int) -> tuple[float, float]:
        return carry_out(self.training(epoch, seed))

    def _observe(self, site_losses: list[float], weights: Arrays) -> float:
        """Each site counts the same, as in a federation."""
        loss = require_finite(fmean(site_losses))
        self.best.observe(loss, weights)
        return loss


class NetworkFit(Fit):
    """Many may share one model, which they use as scratch space."""

    model: Network

    def __init__(self, model: Network, train: Windows, validation: Sequence[Windows], epochs: int) -> None:
        super().__init__(model)
        self.learner = Learner(model, train, model.initial, epochs=epochs)
        self._validation = validation

    def start_from(self, weights: Arrays) -> None:
        self.model.load_weights(weights)
        self.learner.read_from_model()
        # What it logged would be taken for the first epoch's.
        with writing_to(None):
            self._validate()

    def training(self, epoch: int, seed: int) -> Training[tuple[float, float]]:
        training_loss = yield from trained(Epoch(self.learner, epoch, seed))
        validated = self._validate()
        self.learner.validation_losses = [*(self.learner.validation_losses or ()), validated]
        return training_loss, validated

    def snapshot(self) -> Snapshot:
        learner = self.learner
        adam = {"moments": learner.moments, "steps": np.array([learner.steps])}
        snapshot = Snapshot({"weights": learner.state, "working": adam}) | self.best.snapshot()
        if self.model.has_own_optimizer:
            snapshot |= stored([learner.own_optimizers, learner.validation_losses]).nested(_OWN_OPTIMIZERS)
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        learner, state, adam = self.learner, snapshot.groups["weights"], snapshot.groups["working"]
        learner.weights, learner.buffers = state[VECTOR], buffers_in(state)
        learner.moments, learner.steps = adam["moments"], int(adam["steps"][0])
        self.best.restore(snapshot)
        if _OWN_OPTIMIZERS in snapshot.facts:
            learner.own_optimizers, learner.validation_losses = restored(snapshot.part(_OWN_OPTIMIZERS))

    def _validate(self) -> float:
        losses = [validation_loss(self.learner.load_into_model(), windows) for windows in self._validation]
        return self._observe(losses, self.learner.state)


class TreeFit(Fit):
    """An epoch adds a batch of trees."""

    model: Booster

    def __init__(self, model: Booster, train: Windows, validation: Sequence[Windows], threads: int | None) -> None:
        super().__init__(model)
        self._cache = CachedEnsemble(model, [train], validation)
        self._cores = SpareCores(threads)

    def start_from(self, weights: Arrays) -> None:
        self.model.load_weights(weights)
        self._cache.start_from(weights)
        self._validate()

    def training(self, epoch: int, seed: int) -> Training[tuple[float, float]]:
        # Trees gain nothing from waiting for other sites.
        yield from ()
        if not self.model.weights():
            self._add({START: self.model.start_for(self._cache.rows[0])})
            # One batch of trees is a long step, and no correction at all may be better.
            if self.model.shape.pretrained:
                self._validate()
        with self._cores.batch() as threads:
            trees = self._cache.grow(f"own-{epoch:05}", seed, threads)
        self._add(trees)
        return self._cache.training_loss(), self._validate()

    def snapshot(self) -> Snapshot:
        return Snapshot({"weights": self.model.weights(), "working": self._cache.state()}) | self.best.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self.model.load_weights(snapshot.groups["weights"])
        self._cache.load_state(snapshot.groups["working"])
        self.best.restore(snapshot)

    def _add(self, weights: Arrays) -> None:
        self.model.load_weights(self.model.weights() | weights)
        self._cache.add(weights)

    def _validate(self) -> float:
        return self._observe(self._cache.validation_losses(), self.model.weights())


def new_fit(
    model: Forecaster, train: Windows, validation: Sequence[Windows], epochs: int = 1, threads: int | None = 1
) -> Fit:
    """`epochs` is how many are planned. Trees use at most `threads` of the free cores; None is no limit."""
    if isinstance(model, Booster):
        return TreeFit(model, train, validation, threads)
    assert isinstance(model, Network)
    return NetworkFit(model, train, validation, epochs)
