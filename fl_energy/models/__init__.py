"""Forecasters. Importing this registers the built-in ones."""

from collections.abc import Sequence
from typing import cast

from fl_energy.config.experiment import Method
from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.plugins import blaming
from fl_energy.config.registry import MODELS
from fl_energy.config.schemes import CHRONOS, ModelFamily
from fl_energy.data.features.layout import PretrainedInputs
from fl_energy.models.forecaster import Forecaster, seeded_torch
from fl_energy.models.lightning_steps import overrides, with_steps
from fl_energy.models.networks import ffnn, leadwise, lstm, narx  # noqa: F401
from fl_energy.models.networks.network import Network
from fl_energy.models.pretrained import chronos  # noqa: F401
from fl_energy.models.shape import InputShape
from fl_energy.models.trees import catboost_trees, lightgbm_trees  # noqa: F401
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import TreeEnsemble
from fl_energy.seeding import derive_seed, seeded_globally


def family_of(name: str) -> ModelFamily:
    return "trees" if issubclass(cast(type, MODELS.entries[name].factory), TreeEnsemble) else "networks"


def has_own_optimizer(name: str) -> bool:
    return family_of(name) == "networks" and overrides(MODELS.entries[name].factory, "configure_optimizers")


def build_model(
    method: Method,
    shape: InputShape,
    seed: int,
    rate_factor: float = 1.0,
    constants: Sequence[str] = (),
    pretrained: PretrainedInputs | None = None,
) -> Forecaster:
    """Every scheme and site starts from the same weights, so that comparisons do not hang on luck."""
    entry = MODELS.entries[method.model]
    if entry.origin.built_in:
        arguments = getattr(method.models, entry.name).model_dump()
    else:
        arguments = arguments_for(entry, method.models.of_plugins.get(entry.name, {}))
    if method.model == CHRONOS and pretrained:
        arguments |= {"source": pretrained.model.model_dump(), "adapted": method.is_trained}
    seed = derive_seed(seed, "initial weights")
    with seeded_torch(seed), seeded_globally(seed), blaming(f"The {entry} cannot be built"):
        # The built-in models start from the pretrained forecast by themselves.
        gated = bool(shape.pretrained) and method.capabilities.trains and not entry.origin.built_in
        module = with_steps(entry.factory, gated)(shape=shape, **arguments)
        module.use_training_settings(method.training)
        if family_of(entry.name) == "trees":
            return Booster(module, shape, method.training)
        if not method.capabilities.trains:
            module.requires_grad_(False)
        return Network(module, shape, method.training, rate_factor, constants, method.callbacks.of_plugins)
