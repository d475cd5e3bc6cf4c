"""Tries a plug-in's model on made-up windows, so that what cannot work is named before any training."""

from itertools import chain
from typing import cast

import numpy as np
import torch
from torch import Tensor

from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import OPTIMIZER_KEYS
from fl_energy.config.plugins import blaming
from fl_energy.config.registry import MODELS
from fl_energy.config.schemes import Sends
from fl_energy.errors import InputError, listing
from fl_energy.journal import Journal, writing_to
from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.lightning_steps import defines, has_batch_norm
from fl_energy.models.networks.network import VECTOR, Network, batch_of
from fl_energy.models.networks.site_parts import places_of_client
from fl_energy.models.shape import dummy_windows
from fl_energy.privacy.noise import Noise
from fl_energy.training.networks.epochs import train_epoch
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.own_validation import run_validation_step
from fl_energy.training.stored_state import stored
from fl_energy.training.synthesis.unrolled import distil
from fl_energy.training.task import Task

# A schedule may not fit into the few steps that these windows would give.
PLANNED_EPOCHS = 997


def rehearse_model(task: Task) -> tuple[list[str], list[str]]:
    """Returns warnings, and the frozen parameters that training leaves alone."""
    if task.method.training.on_gpu:
        # The server need not have its clients' GPU.
        task = task.with_method(training=task.method.training.but(accelerator="cpu", engine="trainer", precision="32"))
    subject, model = f"{task.method.label}: the {MODELS.entries[task.method.model]}", cast(Network, task.new_model())
    with blaming(f"{subject} fails on made-up windows"):
        _check_state(model, subject)
        _check_forecasts(model, subject)
        if not task.method.capabilities.trains:
            return [], []
        if not model.ordered:
            raise InputError(f"{subject} has no weights to train. Give {task.method.model}:zero-shot.")
        with seeded_torch(0):
            model.module.train()(*batch_of(dummy_windows(model.shape, 4), slice(None))[:2])
    _check_combination(task.method, model, subject)
    with blaming(f"{subject} cannot be trained{_manner(task.method)}"), writing_to(journal := Journal()):
        learner = _trained_briefly(task.method, model)
    for name, buffer in learner.buffers.items():
        if buffer.shape != model.initial_buffers[name].shape:
            raise InputError(f"{subject} changes the shape of its buffer {name!r}, so it cannot be stored or averaged.")
    # Some buffers change only in a training step.
    _check_combination(task.method, model, subject)
    ignored = [
        f"training.{key}" for key in task.method.training.model_dump(exclude_defaults=True) if key in OPTIMIZER_KEYS
    ]
    warning = f"{subject} has an optimiser of its own, so {', '.join(ignored)} does not apply to it."
    frozen = {name for name, one in model.module.named_parameters() if not one.requires_grad} - {*_moved(model)}
    # Any other hook may unfreeze them in a later epoch.
    stay = {*model.own_hooks} <= {"configure_optimizers", "training_step"}
    warnings = [warning] * bool(model.has_own_optimizer and ignored) + _on_site_parts(task, model, subject)
    return warnings + _on_logging(task, model, subject, journal), sorted(frozen) if stay else []


def rehearse_callbacks(task: Task) -> None:
    settings = task.method.training.but(accelerator="cpu", precision="32")
    with blaming(f"{task.method.label}: a callback fails on made-up windows"), writing_to(None):
        _trained_briefly(task.method, cast(Network, task.with_method(training=settings).new_model()))


def _on_logging(task: Task, model: Network, subject: str, journal: Journal) -> list[str]:
    validates = defines(model.module, "validation_step")
    if task.withholds or task.method.federation.secure:
        why = f"{subject}: in a private or secure run, sites send nothing that it logs, and run no validation_step."
        return [why] * bool(validates or journal.means())
    if validates and task.method.capabilities.sends and Sends.LOSSES not in task.method.sends:
        return [f"{subject}: {task.method.scheme} does not validate, so its validation_step is not run."]
    try:
        with blaming(f"{subject} fails in its validation_step, and will train without it"), writing_to(None):
            if validates:
                run_validation_step(model, dummy_windows(model.shape, 4))
    except InputError as error:
        return [str(error)]
    return []


def _on_site_parts(task: Task, model: Network, subject: str) -> list[str]:
    summed = task.method.federation.secure and Sends.WEIGHTS in task.method.sends and not task.method.privacy.on
    if not (summed and model.shape.sites and places_of_client(model, (1,)).size):
        return []
    return [
        f"{subject} has weights that only one site trains. A secure sum would show them bare, so they stay out of it, "
        "and only a site's own model learns them, as in finetune."
    ]


def _moved(model: Network) -> list[str]:
    initial = model.initial_buffers
    return [name for name, one in model.buffers().items() if not np.array_equal(one, initial[name], equal_nan=True)]


def _check_state(model: Network, subject: str) -> None:
    tensors = {id(one) for one in chain(model.module.parameters(), model.module.buffers())}
    for name, value in model.module.state_dict(keep_vars=True).items():
        if id(value) not in tensors:
            raise InputError(f"{subject} has state that is no parameter or buffer ({name}). Use register_buffer.")
        if name == VECTOR or ":" in name:
            raise InputError(
                f"{subject} has weights named {name!r}, and none may be called {VECTOR!r} or hold a colon. Rename them."
            )
    if model.initial.dtype != np.float32:
        raise InputError(f"{subject} has weights of type {model.initial.dtype}. Make them float32.")


def _check_forecasts(model: Network, subject: str) -> None:
    shape = model.shape
    # One window is what `forecast` asks for. The other count must not pass for the horizon or the outputs.
    for count in (max(shape.horizon, shape.outputs) + 1, 1):
        with torch.no_grad():
            forecasts = model.module.eval()(*batch_of(dummy_windows(shape, count), slice(None))[:2])
        wanted = [count, shape.horizon, shape.outputs]
        given = (
            f"the shape {list(forecasts.shape)}" if isinstance(forecasts, Tensor) else f"a {type(forecasts).__name__}"
        )
        if given != f"the shape {wanted}":
            raise InputError(
                f"{subject} returns {given}, where [batch, horizon, outputs] is {wanted}. Correct forward."
            )


def _check_combination(method: Method, model: Network, subject: str) -> None:
    learned, batch_norm, manner = _moved(model), has_batch_norm(model.module), _manner(method)
    cure = "Use GroupNorm or LayerNorm, which have none" if batch_norm else "Make them parameters"
    has_buffers = f"has buffers that follow the readings ({'BatchNorm: ' * batch_norm}{listing(learned, 3)})"
    if method.privacy.dp_sgd and batch_norm:
        raise InputError(
            f"{subject} has BatchNorm, which mixes a batch's windows, so DP-SGD cannot bound what one window does. "
            "Use GroupNorm or LayerNorm."
        )
    if learned and method.privacy.on:
        raise InputError(f"{subject} {has_buffers}, and privacy adds noise to trainable weights only. {cure}.")
    if learned and manner:
        raise InputError(f"{subject} {has_buffers}, which stay as they are{manner}. {cure}.")
    hooks = [hook for hook in model.own_hooks if not (method.privacy.dp_sgd and hook == "configure_optimizers")]
    if hooks and manner:
        raise InputError(f"{subject} defines {listing(hooks)}, which cannot be used{manner}. Drop one or the other.")


def _trained_briefly(method: Method, model: Network) -> Learner:
    windows = dummy_windows(model.shape, 4)
    losses: list[float] | None = None if method.privacy.on else []
    learner = Learner(
        model, windows, model.initial, 0.0, model.initial, epochs=PLANNED_EPOCHS, validation_losses=losses
    )
    if method.privacy.dp_sgd:
        # Opacus takes a second to import.
        from fl_energy.training.networks.dp_sgd import train_privately

        train_privately([Epoch(learner, 1, 0)], 1.0, 1.0, 0.0, 1, Noise(method.privacy, 0))
        return learner
    if _is_unrolled(method):
        distil(learner.load_into_model(), windows, method.one_shot.but(iterations=1, windows=2, real_batch=2), 0)
    train_epoch(Epoch(learner, 1, 0))
    stored(learner.own_optimizers)
    return learner


def _manner(method: Method) -> str:
    """Of training that calls `forward` through torch.func, and takes its own steps."""
    if method.privacy.dp_sgd:
        return " under DP-SGD"
    if _is_unrolled(method):
        return " under unrolled synthesis"
    return " under a particle swarm" if method.training.optimizer == "pso" else ""


def _is_unrolled(method: Method) -> bool:
    return method.scheme == "one-shot" and method.one_shot.synthesis == "unrolled"
