"""A model's own `validation_step`, which is run for what it logs."""

import numpy as np

from fl_energy.data.windows.windows import Windows
from fl_energy.journal import OF_MODEL, current_journal, note
from fl_energy.models.forecaster import Forecaster, seeded_torch
from fl_energy.models.lightning_steps import defines
from fl_energy.models.networks.network import batch_of
from fl_energy.seeding import seeded_globally
from fl_energy.training.networks.trainer import new_trainer, quietly


def validation_loss(model: Forecaster, windows: Windows) -> float:
    """By `training.loss`. A step that fails must not cost the training, which does not depend on it."""
    loss = model.loss_on(windows)
    if current_journal() and defines(model.module, "validation_step"):
        try:
            run_validation_step(model, windows)
        except Exception:
            note({"validation_step_failed": 1}, OF_MODEL)
    return loss


def run_validation_step(model: Forecaster, windows: Windows) -> None:
    """On the windows in which every lead was measured."""
    windows, size = windows.sample(model.settings.windows, 0), model.settings.batch_size
    whole = np.flatnonzero(~np.isnan(windows.targets(slice(None))).any(axis=1))
    batches = (batch_of(windows, whole[start : start + size]) for start in range(0, len(whole), size))
    with quietly(model.module), seeded_torch(0), seeded_globally(0):
        new_trainer(accelerator="cpu", inference_mode=False).validate(model.module, batches, verbose=False)
