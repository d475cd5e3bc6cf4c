"""Lightning callbacks as plug-ins."""

from collections.abc import Callable
from typing import TypeVar

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import Checkpoint, EarlyStopping

from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.plugins import blaming
from fl_energy.config.registry import CALLBACKS, Origin
from fl_energy.errors import InputError, Refusal
from fl_energy.models.networks.network import Network

Factory = TypeVar("Factory", bound=Callable[..., Callback])


def callback(name: str) -> Callable[[Factory], Factory]:
    """Register a Callback's class, or a function that returns one, as a name for `training.callbacks`."""
    CALLBACKS.check_name(name)
    origin = Origin.of_caller()

    def register(factory: Factory) -> Factory:
        if not callable(factory):
            raise InputError(f"The callback {name!r} of {origin} must be a Callback's class, or a function.")
        CALLBACKS.add(name, factory, origin)
        return factory

    return register


def new_callbacks(model: Network) -> list[Callback]:
    """For one epoch at one site, so that no state passes between sites."""
    built = []
    for name in model.settings.callbacks:
        if name not in CALLBACKS.entries:
            raise Refusal(f"A client lacks the callback {name!r}. Its owner must name that plug-in.")
        entry = CALLBACKS.entries[name]
        with blaming(f"The {entry} cannot be built"):
            one = entry.factory(**arguments_for(entry, model.callback_settings.get(name, {})))
        if not isinstance(one, Callback):
            raise InputError(f"The {entry} gives a {type(one).__name__}. Give a pytorch_lightning.Callback.")
        if isinstance(one, Checkpoint | EarlyStopping):
            raise InputError(
                f"The {entry} would see only one epoch of one site. A run keeps the best weights by itself, and "
                "stops by training.patience and federation.patience. Drop it."
            )
        built.append(one)
    return built
