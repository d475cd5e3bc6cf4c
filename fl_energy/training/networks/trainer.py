"""An epoch under Lightning's full Trainer: slower, but with a model's own hooks, accelerators and callbacks."""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.types import LRSchedulerConfig
from torch.optim import Optimizer

from fl_energy.journal import OF_MODEL, note
from fl_energy.models.lightning_steps import VALIDATION_LOSS, Batch
from fl_energy.training.networks.callbacks import new_callbacks
from fl_energy.training.networks.devices import require_gpu
from fl_energy.training.networks.learner import Batches, Epoch, keep_optimizer_state, load_optimizer_state


class _OneEpoch(Callback):
    """Makes the Trainer's first epoch the learner's next one, and its last."""

    def __init__(self, epoch: Epoch, batches: int) -> None:
        self._epoch, self._learner, self._batches = epoch, epoch.learner, batches
        self.total, self.windows = 0.0, 0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        replay_schedulers(trainer, self._epoch, self._batches)
        load_optimizer_state(self._learner, trainer.optimizers)
        for optimizer in trainer.optimizers:
            scale_steps(optimizer, self._learner.model.rate_factor)

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, optimizer: Optimizer) -> None:
        """The proximal term enters by its gradient, so that the model's loss stays its own."""
        learner, model = self._learner, self._learner.model
        if learner.before_step:
            learner.before_step(optimizer.param_groups[0]["lr"] * model.rate_factor)
        if not learner.pull:
            return
        stepped = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
        for name, anchor in model.by_name(torch.tensor(learner.anchor, device=module.device)).items():
            parameter = model.ordered[name]
            if id(parameter) in stepped and parameter.grad is not None:
                parameter.grad.add_(parameter.detach() - anchor, alpha=learner.pull)

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Batch, batch_index: int
    ) -> None:
        loss = outputs.get("loss") if isinstance(outputs, dict) else outputs
        if loss is not None:
            self.total, self.windows = self.total + float(loss) * len(batch[2]), self.windows + len(batch[2])

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        keep_optimizer_state(self._learner, trainer.optimizers)
        trainer.should_stop = True


class _ToJournal(Logger):
    name, version = "journal", 0

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        note({name: value for name, value in metrics.items() if name != "epoch"}, OF_MODEL)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has the settings."""


def new_trainer(**options: Any) -> Trainer:
    return Trainer(
        devices=1,
        # Left to itself, it would take a SLURM or MPI allocation for distributed training.
        plugins=[LightningEnvironment()],
        logger=_ToJournal(),
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


@contextmanager
def quietly(module: LightningModule) -> Iterator[None]:
    """For a Trainer's work on the module. Otherwise every epoch of every client prints its banner."""
    for name in ("pytorch_lightning", "pytorch_lightning.utilities.rank_zero", "lightning_fabric.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.WARNING)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric|torch.optim")
            yield
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt) and type(ending) is not SIGTERMException:
            raise
        # Lightning answers Ctrl-C by exiting with status 1, and ignores it from then on.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    finally:
        module.trainer = None


def run_with_trainer(epoch: Epoch) -> float:
    """Returns the mean loss."""
    model, batches = epoch.learner.model, Batches(epoch)
    if model.settings.on_gpu:
        require_gpu(model.settings.accelerator)
    progress = _OneEpoch(epoch, len(batches))
    with quietly(model.module):
        _trainer_at(epoch, len(batches), progress).fit(model.module, batches)
    # Under manual optimisation a step need not return its loss.
    return progress.total / progress.windows if progress.windows else model.loss_on(epoch.learner.windows)


def _trainer_at(epoch: Epoch, batches: int, callback: Callback) -> Trainer:
    model = epoch.learner.model
    trainer = new_trainer(
        max_epochs=max(epoch.learner.epochs, epoch.number),
        accelerator=model.settings.accelerator,
        precision=model.settings.precision,
        gradient_clip_val=model.settings.gradient_clip,
        callbacks=[callback, *new_callbacks(model)],
        limit_val_batches=0,
    )
    # `current_epoch` and `global_step`, for a model that warms up by them.
    epochs, loop, done = trainer.fit_loop.epoch_progress.current, trainer.fit_loop.epoch_loop, epoch.number - 1
    epochs.load_state_dict(dict.fromkeys(epochs.state_dict(), done))
    loop.automatic_optimization.optim_progress.optimizer.step.total.completed = done * batches
    loop.manual_optimization.optim_step_progress.total.completed = done * batches
    return trainer


def replay_schedulers(trainer: Trainer, epoch: Epoch, batches: int) -> None:
    configs, module, losses = trainer.lr_scheduler_configs, trainer.lightning_module, epoch.learner.validation_losses
    if configs and not module.automatic_optimization:
        raise ValueError("under manual optimisation, a scheduler cannot be followed from epoch to epoch")
    for config in configs:
        _check_plateau(config, losses)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*lr_scheduler.step.*")
        for past in range(1, epoch.number):
            loss = losses[past - 1] if losses and past <= len(losses) else math.nan
            turns = [("step", batch) for batch in range(1, batches + 1)] + [("epoch", past)]
            for (interval, count), config in product(turns, configs):
                due = config.interval == interval and count % config.frequency == 0
                if due and not (config.reduce_on_plateau and math.isnan(loss)):
                    module.lr_scheduler_step(config.scheduler, loss if config.reduce_on_plateau else None)
    # Validation happens outside this Trainer, which would look for the metric in vain.
    trainer.strategy.lr_scheduler_configs = [config for config in configs if not config.reduce_on_plateau]


def scale_steps(optimizer: Optimizer, factor: float) -> None:
    """Only while it steps, so that schedulers go on from the rates that they know."""
    rates: list[float] = []

    def scale(*_: object) -> None:
        rates[:] = [group["lr"] for group in optimizer.param_groups]
        for group in optimizer.param_groups:
            group["lr"] = group["lr"] * factor

    def put_back(*_: object) -> None:
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate

    if factor != 1:
        optimizer.register_step_pre_hook(scale)
        optimizer.register_step_post_hook(put_back)


def _check_plateau(config: LRSchedulerConfig, losses: list[float] | None) -> None:
    if config.reduce_on_plateau and (config.monitor, config.interval) != (VALIDATION_LOSS, "epoch"):
        raise ValueError(f"a scheduler can monitor only {VALIDATION_LOSS!r}, once an epoch, not {config.monitor!r}")
    if config.reduce_on_plateau and losses is None:
        raise ValueError("its scheduler follows the validation loss, which privacy withholds")
