"""Training one network for an epoch."""

import numpy as np
from torch import nn

from fl_energy.errors import InputError
from fl_energy.journal import writing_to
from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.lightning_steps import smallest_batch
from fl_energy.models.networks.layers import training_loss
from fl_energy.seeding import seeded_globally
from fl_energy.training.networks.devices import needs_trainer
from fl_energy.training.networks.learner import Batches, Epoch, Learner, keep_optimizer_state, load_optimizer_state
from fl_energy.training.networks.swarm import run_swarm
from fl_energy.training.networks.trainer import run_with_trainer


def train_epoch(epoch: Epoch) -> float:
    """Returns the mean loss, without penalties."""
    model = epoch.learner.load_into_model()
    if model.settings.optimizer == "pso":
        loss = run_swarm(epoch)
    else:
        _require_a_batch(epoch.learner)
        model.module.train()
        run = run_with_trainer if needs_trainer(model.settings) or model.own_hooks else _run_plain_loop
        with seeded_torch(epoch.seed), seeded_globally(epoch.seed), writing_to(epoch.journal):
            loss = run(epoch)
    model.require_constants()
    epoch.learner.read_from_model()
    return loss


def _require_a_batch(learner: Learner) -> None:
    model, windows = learner.model, len(learner.windows)
    if "training_step" in model.own_hooks and np.isnan(learner.windows.targets(slice(None))).any(axis=1).all():
        raise InputError(
            "A model's own training_step is given only windows in which every lead was measured, and a site has none. "
            "Lower --horizon, keep the nights, or remove training_step."
        )
    if min(windows, model.settings.batch_size) < smallest_batch(model.module):
        raise InputError("BatchNorm needs two windows in a batch. Raise training.batch_size, or give more readings.")


def _run_plain_loop(epoch: Epoch) -> float:
    learner, model = epoch.learner, epoch.learner.model
    optimizer, smallest, total, windows = model.optimizer, smallest_batch(model.module), 0.0, 0
    optimizer.param_groups[0]["lr"] = epoch.learning_rate
    load_optimizer_state(learner, [optimizer])
    for past, ahead, targets in Batches(epoch):
        if len(targets) < smallest:
            continue
        loss = error = training_loss(model.module, past, ahead, targets, model.loss)
        if learner.pull:
            loss = error + learner.penalty(nn.utils.parameters_to_vector(model.ordered.values()))
        optimizer.zero_grad()
        loss.backward()
        if learner.before_step:
            learner.before_step(epoch.learning_rate)
        if model.settings.gradient_clip:
            nn.utils.clip_grad_norm_(model.ordered.values(), model.settings.gradient_clip)
        optimizer.step()
        total, windows = total + error.item() * len(targets), windows + len(targets)
    keep_optimizer_state(learner, [optimizer])
    return total / windows
