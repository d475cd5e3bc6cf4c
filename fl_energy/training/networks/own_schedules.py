"""Puts a model's schedulers where they would stand at an epoch. They are replayed, so nothing of them is stored."""

import math
import warnings
from itertools import product

from pytorch_lightning import Trainer
from pytorch_lightning.utilities.types import LRSchedulerConfig
from torch.optim import Optimizer

from fl_energy.models.lightning_steps import VALIDATION_LOSS
from fl_energy.training.networks.learner import Epoch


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
