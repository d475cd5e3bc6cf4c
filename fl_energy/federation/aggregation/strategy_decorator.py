"""The decorator that makes a Flower strategy a scheme, and fresh strategies from what it registered."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from flwr.serverapp.strategy import FedAvg, Strategy

from fl_energy.config.experiment import Method
from fl_energy.config.plugin_settings import arguments_for, parameters_of
from fl_energy.config.plugins import blaming
from fl_energy.config.registry import STRATEGIES, Origin, Registered
from fl_energy.config.schemes import CAPABILITIES, ENSEMBLE
from fl_energy.errors import InputError

Factory = TypeVar("Factory", bound=Callable[..., Strategy])

_FLOWERS_LEAST_NODES = 2


def strategy(name: str) -> Callable[[Factory], Factory]:
    """Register a function that returns a Flower strategy, or a strategy's class, as the SCHEME of `MODEL:SCHEME`."""
    STRATEGIES.check_name(name)
    origin = Origin.of_caller()
    subject = f"The strategy {name!r} of {origin}"
    if name in (*CAPABILITIES, ENSEMBLE) and not origin.built_in:
        raise InputError(f"{subject} has the name of a built-in scheme. Rename it.")

    def register(factory: Factory) -> Factory:
        if not callable(factory):
            raise InputError(f"{subject} must be a function that returns a strategy, or a strategy's class.")
        STRATEGIES.add(name, factory, origin)
        return factory

    return register


def build_strategy(entry: Registered, method: Method) -> Strategy:
    if entry.origin.built_in:
        arguments = {key: getattr(method.federation, key) for key in parameters_of(entry)[0]}
    else:
        arguments = arguments_for(entry, method.strategies.of_plugins.get(entry.name, {}))
    with blaming(f"The {entry} cannot be built"):
        built = entry.factory(**arguments)
    if not isinstance(built, Strategy):
        raise InputError(
            f"The {entry} returns a {type(built).__name__}. Return a strategy of flwr.serverapp.strategy; "
            "those of flwr.server.strategy are for Flower's old API."
        )
    for part in with_wrapped(built):
        # With its defaults, Flower would wait for a second node for ever.
        if isinstance(part, FedAvg) and part.min_train_nodes == part.min_available_nodes == _FLOWERS_LEAST_NODES:
            part.min_train_nodes = part.min_available_nodes = 1
    return built


def with_wrapped(outer: Strategy) -> Iterator[Strategy]:
    yield outer
    for value in vars(outer).values():
        if isinstance(value, Strategy) and value is not outer:
            yield from with_wrapped(value)
