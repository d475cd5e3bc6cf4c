"""What the round loop needs from a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fl_energy.config.schemes import CAPABILITIES, Capabilities
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.secure.sums import SecureSums
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task


@dataclass(frozen=True)
class RoundOutcome:
    train_loss: float
    validation_loss: float
    clients: int


class Scheme(ABC):
    # Each site ends with weights of its own.
    personal = False
    max_rounds = 1
    # Whether its snapshots hold all its state.
    resumable = True

    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        """`checkpoints` is a folder for state that only grows, and so should not be in every snapshot."""
        self.link, self.task, self.checkpoints = link, task, checkpoints
        self.sums = SecureSums.if_secure(link, task)
        # By client, where clusters have a shared model each.
        self.clusters: dict[str, int] = {}
        # What `finish` gave for the fit before, if this one goes on from there.
        self.start: Arrays = {}
        self.set_up()

    def set_up(self) -> None:  # noqa: B027
        """In place of a constructor."""

    def cohort(self, number: int) -> list[int]:
        """The nodes that train in a round."""
        node_ids = list(self.link.clients)
        rng = np.random.default_rng(derive_seed(self.task.seed, "cohort", number))
        size = self.task.method.cohort_size(len(node_ids))
        return [node_ids[position] for position in rng.permutation(len(node_ids))[:size]]

    def go_on_from(self, shared: Arrays) -> None:
        """Before the first round. Sites have their own models themselves."""
        self.start = shared

    def details(self) -> dict[str, Any]:
        """Facts for the method's entry in run.json, once it has finished."""
        return {}

    @property
    def stopped_early(self) -> bool:
        return False

    @abstractmethod
    def play_round(self, number: int) -> RoundOutcome:
        """Rounds count from 1. After a restore, playing one again must give the same result."""

    @abstractmethod
    def finish(self) -> Arrays:
        """Have sites store any weights of their own, and return the shared ones, if there are any."""

    def snapshot(self) -> Snapshot:
        """All its state. Without one, a resumed run starts the method over."""
        self.resumable = False
        return Snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        raise NotImplementedError


SCHEMES: dict[str, type[Scheme]] = {}
SchemeT = TypeVar("SchemeT", bound=Scheme)


def scheme(name: str, capabilities: Capabilities | None = None) -> Callable[[type[SchemeT]], type[SchemeT]]:
    """Registers the SCHEME of `MODEL:SCHEME`. Its capabilities are given here, or in fl_energy.config.schemes."""

    def register(kind: type[SchemeT]) -> type[SchemeT]:
        CAPABILITIES[name], SCHEMES[name] = capabilities or CAPABILITIES[name], kind
        return kind

    return register
