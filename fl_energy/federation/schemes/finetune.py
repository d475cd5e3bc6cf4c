"""FedAvg, and then each site goes on alone from the best shared model."""

from fl_energy.federation.link import Link
from fl_energy.federation.messages import Task
from fl_energy.federation.schemes.base import RoundOutcome, Scheme
from fl_energy.federation.schemes.fedavg import FedAvg
from fl_energy.federation.schemes.local import Local
from fl_energy.storage import Arrays, Snapshot


class Finetune(Scheme):
    personal = True

    def __init__(self, link: Link, task: Task) -> None:
        super().__init__(link, task)
        self._together = FedAvg(link, task)
        self._alone = Local(link, _at_finetune_rate(task))
        self._epochs_left = task.method.federation.finetune_epochs

    @property
    def max_rounds(self) -> int:
        return self._together.max_rounds + self.task.method.federation.finetune_epochs

    @property
    def stopped_early(self) -> bool:
        return self._epochs_left == 0 or self._alone.stopped_early

    def play_round(self, number: int) -> RoundOutcome:
        if number <= self._together.max_rounds and not self._together.stopped_early:
            return self._together.play_round(number)
        self._epochs_left -= 1
        return self._alone.play_epoch(start=self._together.finish())

    def finish(self) -> Arrays:
        self._alone.finish()
        return self._together.finish()

    def snapshot(self) -> Snapshot:
        return self._together.snapshot() | self._alone.snapshot() | Snapshot(facts={"epochs_left": self._epochs_left})

    def restore(self, snapshot: Snapshot) -> None:
        self._together.restore(snapshot)
        self._alone.restore(snapshot)
        self._epochs_left = snapshot.facts["epochs_left"]


def _at_finetune_rate(task: Task) -> Task:
    method = task.method
    rate = method.training.learning_rate * method.federation.finetune_rate_factor
    training = method.training.model_copy(update={"learning_rate": rate})
    return task.model_copy(update={"method": method.model_copy(update={"training": training})})
