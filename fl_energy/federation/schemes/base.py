"""What the round loop needs from a scheme."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from fl_energy.federation.link import Link
from fl_energy.federation.messages import Task
from fl_energy.storage import Arrays, Snapshot


@dataclass(frozen=True)
class RoundOutcome:
    train_loss: float
    validation_loss: float
    clients: int


class Scheme(ABC):
    # Each site ends with weights of its own.
    personal: ClassVar[bool] = False
    # Readings leave their sites.
    pools_readings: ClassVar[bool] = False

    def __init__(self, link: Link, task: Task) -> None:
        self.link = link
        self.task = task

    @property
    @abstractmethod
    def max_rounds(self) -> int: ...

    @property
    @abstractmethod
    def stopped_early(self) -> bool: ...

    @abstractmethod
    def play_round(self, number: int) -> RoundOutcome:
        """Rounds count from 1. After a restore, playing one again must give the same result."""

    @abstractmethod
    def finish(self) -> Arrays:
        """Have sites store any weights of their own, and return the shared ones, if there are any."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...
