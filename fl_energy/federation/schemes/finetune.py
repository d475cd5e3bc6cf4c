"""FedAvg, and then each site goes on alone from the best shared model."""

from pathlib import Path
from typing import Any, ClassVar

from fl_energy.federation.protocol.link import Link
from fl_energy.federation.schemes.averaging import Averaging
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme
from fl_energy.models.network import Network
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task


class Finetune(Scheme):
    family: ClassVar[type] = Network
    together: ClassVar[type[Scheme]] = Averaging
    averages_weights: ClassVar[bool] = True
    warm_starts: ClassVar[bool] = True

    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        super().__init__(link, task, checkpoints)
        self._together = self.together(link, task, checkpoints)
        self._alone = Local(link, at_finetune_rate(task), checkpoints)
        self._rounds_together = 0
        self.personal = self.own_epochs() > 0

    def go_on_from(self, shared: Arrays) -> None:
        self._together.go_on_from(shared)

    def own_epochs(self) -> int:
        return self.task.method.federation.finetune_epochs

    @property
    def max_rounds(self) -> int:
        return self._together.max_rounds + self.own_epochs()

    @property
    def stopped_early(self) -> bool:
        return self._done_together and (self._alone.epochs_done == self.own_epochs() or self._alone.stopped_early)

    @property
    def _done_together(self) -> bool:
        return self._rounds_together == self._together.max_rounds or self._together.stopped_early

    def play_round(self, number: int) -> RoundOutcome:
        if self._done_together:
            return self._alone.play_epoch(start={} if self._alone.epochs_done else self._together.finish())
        self._rounds_together = number
        return self._together.play_round(number)

    def finish(self) -> Arrays:
        if self.personal:
            self._alone.finish()
        return self._together.finish()

    def details(self) -> dict[str, Any]:
        return self._together.details()

    def snapshot(self) -> Snapshot:
        progress = Snapshot(facts={"rounds_together": self._rounds_together})
        return self._together.snapshot() | self._alone.snapshot() | progress

    def restore(self, snapshot: Snapshot) -> None:
        self._together.restore(snapshot)
        self._alone.restore(snapshot)
        self._rounds_together = snapshot.facts["rounds_together"]


def at_finetune_rate(task: Task) -> Task:
    return task.at_rate(task.method.federation.finetune_rate_factor)
