"""What a user's algorithm is made of, and what it is shown."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pytorch_lightning import LightningModule
from torch import Tensor

from fl_energy.config.registry import ALGORITHMS, STRATEGIES, Origin
from fl_energy.config.schemes import CAPABILITIES, ENSEMBLE
from fl_energy.errors import InputError
from fl_energy.journal import OF_ALGORITHM, note

Tensors = dict[str, Tensor]


class _Logging:
    def log(self, name: str, value: float | Tensor) -> None:
        note({name: value.detach() if isinstance(value, Tensor) else value}, OF_ALGORITHM)


@dataclass
class SiteView(_Logging):
    name: str
    round: int
    model: LightningModule
    # It lasts from round to round, and never leaves the site.
    state: dict[str, Any]
    # What `aggregate` returned last. Empty in the first round.
    received: Tensors
    # Those taken so far in this round, and the rate of the one at hand.
    steps: int = 0
    learning_rate: float = 0.0


@dataclass
class ServerView(_Logging):
    round: int
    state: dict[str, Any]
    # Before this round, and the weighted mean of the sites' changes to them.
    weights: Tensors
    update: Tensors
    # Of the tensors that `on_round_end` returned, weighted alike.
    means: Tensors
    # Of all clients, those whose updates are in the means.
    share: float


class Algorithm:
    """With no method of its own, this is FedAvg. One is built for each site and round, so it keeps nothing itself."""

    # For `stays` to look at.
    model: LightningModule

    def stays(self, name: str) -> bool:
        """Whether the parameter or buffer of this name never leaves its site."""
        return False

    def on_round_start(self, site: SiteView) -> None:
        """The model has the shared weights, and its own where they stay."""

    def on_before_step(self, site: SiteView) -> None:
        """The gradients are in place."""

    def on_round_end(self, site: SiteView) -> Mapping[str, Tensor] | None:
        """Returns tensors to send beside the update."""
        return None

    def aggregate(self, server: ServerView) -> Mapping[str, Tensor] | None:
        """May change `server.update`. Returns tensors for the sites' next round."""
        return None


Kind = TypeVar("Kind", bound=type[Algorithm])


def algorithm(name: str) -> Callable[[Kind], Kind]:
    """Register a subclass of Algorithm as the SCHEME of `MODEL:SCHEME`."""
    ALGORITHMS.check_name(name)
    origin = Origin.of_caller()
    subject = f"The algorithm {name!r} of {origin}"
    if name in (*CAPABILITIES, ENSEMBLE, *STRATEGIES.entries):
        raise InputError(f"{subject} has the name of a scheme or a strategy. Rename it.")

    def register(kind: Kind) -> Kind:
        if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
            raise InputError(f"{subject} must be a subclass of fl_energy.Algorithm.")
        hooks = [hook for hook in vars(Algorithm) if hook.startswith("on_")]
        if unknown := [hook for hook in dir(kind) if hook.startswith("on_") and hook not in hooks]:
            raise InputError(f"{subject} has {unknown[0]}, which nothing would call. Choose from {', '.join(hooks)}.")
        ALGORITHMS.add(name, kind, origin)
        return kind

    return register
