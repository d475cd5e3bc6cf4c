"""What a LightningModule with only a `forward` lacks for Lightning's Trainer. What it has itself is kept."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ExponentialLR, LambdaLR

from fl_energy.config.model_settings import TrainingSettings
from fl_energy.journal import OF_MODEL, current_journal, note
from fl_energy.models.loss import Loss
from fl_energy.models.networks.layers import training_loss
from fl_energy.models.shape import InputShape

# The past, what is known ahead, and the targets by window and lead: NaN where nothing was measured.
Batch = tuple[Tensor, Tensor, Tensor]
VALIDATION_LOSS = "val_loss"
OPTIMIZERS: dict[str, Any] = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}
_CHECKPOINT_KEY = "fl_energy_training"
# So that the gate can open within the few steps of a young fleet.
_GATE_SPEED = 4.0


class ForecastSteps(LightningModule):
    """Goes in front of a model's own class. Its other names are mangled, so that they clash with none there."""

    __training = TrainingSettings()
    __arguments: dict[str, Any]
    __logged: frozenset[str] = frozenset()

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        # An __init__ here would change what the model's own `save_hyperparameters` finds.
        module = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        module.__arguments = dict(zip(names, positional, strict=False)) | named
        return module

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The joined class cannot be found by its name.
        return _unpickled, (type(self).__bases__[1], isinstance(self, Correcting)), self.__getstate__()

    def use_training_settings(self, settings: TrainingSettings) -> None:
        self.__training = settings

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        own = defines(self, "training_step")
        if own and batch[2].isnan().any():
            whole = ~batch[2].isnan().any(dim=1)
            batch = batch[0][whole], batch[1][whole], batch[2][whole]
        if len(batch[2]) < smallest_batch(self):
            return None
        return _call(super().training_step, batch, batch_idx) if own else self.__loss("train_loss", batch)

    def validation_step(self, batch: Batch, batch_idx: int) -> Any:
        return self.__evaluate("validation_step", VALIDATION_LOSS, batch, batch_idx)

    def test_step(self, batch: Batch, batch_idx: int) -> Any:
        return self.__evaluate("test_step", "test_loss", batch, batch_idx)

    def predict_step(self, batch: Batch, batch_idx: int) -> Any:
        return _call(super().predict_step, batch, batch_idx) if defines(self, "predict_step") else self(*batch[:2])

    def configure_optimizers(self) -> Any:
        if defines(self, "configure_optimizers"):
            return super().configure_optimizers()
        settings, planned = self.__training, self._trainer.max_epochs if self._trainer else None
        optimizer = default_optimizer(self, settings)
        if settings.schedule == "exponential":
            return [optimizer], [ExponentialLR(optimizer, settings.rate_decay)]
        if not (planned and planned > 0):
            raise ValueError(f"the schedule {settings.schedule!r} needs a Trainer with max_epochs")
        return [optimizer], [LambdaLR(optimizer, lambda done: settings.share_of_rate(done, planned))]

    def on_fit_start(self) -> None:
        # A trained model is handed out ready to forecast, and Lightning leaves that mode alone.
        if not self.training:
            self.train()
        super().on_fit_start()

    def log(self, name: str, value: Any, *positional: Any, **named: Any) -> None:
        self.__logged |= {name}
        if self._trainer:
            super().log(name, value, *positional, **named)
        elif self.training:
            # From `forward`. Under torch.func, a value is no single number.
            with suppress(RuntimeError, TypeError):
                note({name: value.detach() if isinstance(value, Tensor) else value}, OF_MODEL)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.pop(self.CHECKPOINT_HYPER_PARAMS_NAME, None)
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = dict(self.__arguments)
        checkpoint[_CHECKPOINT_KEY] = self.__training.model_dump()
        super().on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.__training = TrainingSettings(**checkpoint.get(_CHECKPOINT_KEY, {}))
        super().on_load_checkpoint(checkpoint)

    def __evaluate(self, step: str, metric: str, batch: Batch, batch_idx: int) -> Any:
        if not defines(self, step):
            return self.__loss(metric, batch)
        self.__logged = frozenset()
        result = _call(getattr(super(), step), batch, batch_idx)
        if metric not in self.__logged:
            self.__loss(metric, batch)
        return result

    def __loss(self, metric: str, batch: Batch) -> Tensor:
        past, ahead, targets = batch
        kind = Loss.of(self.__training, self.__arguments["shape"].quantiles)
        loss = training_loss(self, *batch, kind) if self.training else kind.mean(self(past, ahead), targets)
        # Weighted by the measured targets, so that an epoch's mean does not hang on the batch size.
        # A run's history has it already.
        self.log(metric, loss, batch_size=int((~targets.isnan()).sum()), logger=False if current_journal() else None)
        return loss


class Correcting(ForecastSteps):
    """Adds a model's output to the pretrained forecast, through a gate that starts shut (Bachlechner et al., 2021)."""

    def __init__(self, shape: InputShape, *positional: Any, **named: Any) -> None:
        super().__init__(shape, *positional, **named)
        self.__shape, self.correction_gate = shape, nn.Parameter(torch.zeros(shape.outputs))

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        own, start = super().forward(past, ahead), self.__shape.pretrained_forecast(ahead)
        # A wrong shape must reach the check that names it.
        if not isinstance(own, Tensor) or own.shape != start.shape:
            return own
        return start + _GATE_SPEED * self.correction_gate * own


@lru_cache(maxsize=32)
def with_steps(model_class: Any, correcting: bool = False) -> type[ForecastSteps]:
    """A subclass with the same name, and the same names for its weights."""
    steps = Correcting if correcting else ForecastSteps
    return type(model_class.__name__, (steps, model_class), {"__module__": model_class.__module__})


def defines(module: ForecastSteps, hook: str) -> bool:
    """Whether the model's own class does."""
    return overrides(type(module).__bases__[1], hook)


def overrides(model_class: Any, hook: str) -> bool:
    return getattr(model_class, hook) is not getattr(LightningModule, hook)


def default_optimizer(module: nn.Module, settings: TrainingSettings) -> torch.optim.Optimizer:
    kind = OPTIMIZERS.get(settings.optimizer, torch.optim.Adam)
    trainable = [one for one in module.parameters() if one.requires_grad]
    # Under mixed precision, Lightning cannot clip the gradients of a fused one.
    fused = settings.precision == "32"
    return kind(trainable, lr=settings.learning_rate, weight_decay=settings.decay_of_weights, fused=fused)


def has_batch_norm(module: nn.Module) -> bool:
    return any(isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in module.modules())


def smallest_batch(module: nn.Module) -> int:
    """BatchNorm has no deviation in one window, which may be all that is left for an epoch's last batch."""
    return 2 if has_batch_norm(module) else 1


def _call(step: Callable[..., Any], batch: Batch, batch_idx: int) -> Any:
    """Lightning lets a step leave out the index."""
    return step(batch) if len(inspect.signature(step).parameters) == 1 else step(batch, batch_idx)


def _unpickled(model_class: Any, correcting: bool = False) -> ForecastSteps:
    return object.__new__(with_steps(model_class, correcting))
