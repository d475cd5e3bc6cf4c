"""The decorator that makes a LightningModule a model."""

import inspect
from collections.abc import Callable
from typing import TypeVar

from pytorch_lightning import LightningModule

from fl_energy.config.experiment import BASELINE_LABELS
from fl_energy.config.registry import MODELS, Origin
from fl_energy.errors import InputError

ModelClass = TypeVar("ModelClass", bound=type[LightningModule])


def model(name: str) -> Callable[[ModelClass], ModelClass]:
    """Register a LightningModule as the MODEL of `MODEL:SCHEME`. The class itself stays as it is."""
    MODELS.check_name(name)
    origin = Origin.of_caller()
    subject = f"The model {name!r} of {origin}"
    if name in BASELINE_LABELS:
        raise InputError(f"{subject} has the name of a baseline. Rename it.")

    def register(model_class: ModelClass) -> ModelClass:
        if not (isinstance(model_class, type) and issubclass(model_class, LightningModule)):
            raise InputError(f"{subject} must be a subclass of pytorch_lightning.LightningModule.")
        if list(inspect.signature(model_class.__init__).parameters)[1:2] != ["shape"]:
            raise InputError(f"{subject} must take `shape` first, as in `def __init__(self, shape, width=16)`.")
        MODELS.add(name, model_class, origin)
        return model_class

    return register
