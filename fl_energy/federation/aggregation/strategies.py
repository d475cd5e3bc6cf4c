"""Flower strategies as schemes: the decorator, and the built-in ones, whose arguments are keys of `federation`."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM, FedMedian, FedProx, FedYogi, Strategy

from fl_energy.config.experiment import Method
from fl_energy.config.plugin_settings import arguments_for, parameters_of
from fl_energy.config.plugins import blaming
from fl_energy.config.registry import ALGORITHMS, STRATEGIES, Origin, Registered
from fl_energy.config.schemes import CAPABILITIES, ENSEMBLE, YIELDING
from fl_energy.errors import InputError

Factory = TypeVar("Factory", bound=Callable[..., Strategy])

_FLOWERS_LEAST_NODES = 2
# Flower's FedAdam defaults to 0.1, which is too large for networks this small.
_ADAPTIVE_SERVER_RATE = 0.01


def strategy(name: str) -> Callable[[Factory], Factory]:
    """Register a function that returns a Flower strategy, or a strategy's class, as the SCHEME of `MODEL:SCHEME`."""
    STRATEGIES.check_name(name)
    origin = Origin.of_caller()
    subject = f"The strategy {name!r} of {origin}"
    if name in (*CAPABILITIES, ENSEMBLE, *ALGORITHMS.entries) and name not in YIELDING and not origin.built_in:
        raise InputError(f"{subject} has the name of a built-in scheme or an algorithm. Rename it.")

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


@strategy("fedavg")
def fedavg(server_rate: float | None) -> Strategy:
    """McMahan et al. (2017). Without momentum, FedAvgM is FedAvg with a server rate."""
    return FedAvgM(server_learning_rate=server_rate or 1.0)


@strategy("fedprox")
def fedprox(mu: float) -> Strategy:
    """Li et al. (2020). Flower only sends `mu`; the client adds the term to its loss."""
    return FedProx(proximal_mu=mu)


@strategy("fedmedian")
def fedmedian() -> Strategy:
    """Yin et al. (2018)."""
    return FedMedian()


@strategy("fedadam")
def fedadam(server_rate: float | None, beta_1: float, beta_2: float, tau: float) -> Strategy:
    """Reddi et al. (2021), like FedYogi."""
    return FedAdam(eta=server_rate or _ADAPTIVE_SERVER_RATE, beta_1=beta_1, beta_2=beta_2, tau=tau)


@strategy("fedyogi")
def fedyogi(server_rate: float | None, beta_1: float, beta_2: float, tau: float) -> Strategy:
    return FedYogi(eta=server_rate or _ADAPTIVE_SERVER_RATE, beta_1=beta_1, beta_2=beta_2, tau=tau)
