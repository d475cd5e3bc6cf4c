"""Sites go on alone from a shared model: after FedAvg, or as newcomers to a finished run."""

from typing import Any, ClassVar

from fl_energy.errors import InputError
from fl_energy.federation.schemes.averaging import Averaging
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.runs.stored_models import load_weights
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task

_ROUNDS_TOGETHER = "rounds_together"
START = "start.safetensors"


@scheme("finetune")
class Finetune(Scheme):
    together: ClassVar[type[Scheme]] = Averaging

    def set_up(self) -> None:
        self._together, self._rounds_together = self.together(self.link, self.task, self.checkpoints), 0
        self._alone = Local(self.link, at_finetune_rate(self.task), self.checkpoints)
        self._alone.max_rounds = self.own_epochs()
        self.personal, self.max_rounds = self.own_epochs() > 0, self._together.max_rounds + self.own_epochs()

    def go_on_from(self, shared: Arrays) -> None:
        self._together.go_on_from(shared)

    def own_epochs(self) -> int:
        return self.task.method.federation.finetune_epochs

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

    def alone_so_far(self) -> Snapshot:
        return self._alone.snapshot()

    def snapshot(self) -> Snapshot:
        progress = Snapshot(facts={_ROUNDS_TOGETHER: self._rounds_together})
        return self._together.snapshot() | self.alone_so_far() | progress

    def restore(self, snapshot: Snapshot) -> None:
        self._together.restore(snapshot)
        self._alone.restore(snapshot)
        self._rounds_together = snapshot.facts[_ROUNDS_TOGETHER]


def take_over_rounds(scheme: Scheme, snapshot: Snapshot, played: int) -> int:
    """Between `fedavg` and `finetune`, either way. Returns how many of the `played` rounds were FedAvg's."""
    together: int = snapshot.facts.get(_ROUNDS_TOGETHER, played)
    # Whatever sites did alone is the other method's own, so that part stays as fresh as it is.
    alone = scheme.alone_so_far() if isinstance(scheme, Finetune) else Snapshot()
    scheme.restore(snapshot | alone | Snapshot(facts={_ROUNDS_TOGETHER: together}))
    return together


def at_finetune_rate(task: Task) -> Task:
    return task.at_rate(task.method.federation.finetune_rate_factor)


@scheme("join")
class Newcomer(Local):
    def set_up(self) -> None:
        super().set_up()
        self.task = at_finetune_rate(self.task)
        if not (self.task.warm or (self.checkpoints / START).exists()):
            raise InputError(f"{self.task.method.label} has no shared model to start from. Use `fl-energy join`.")

    def play_round(self, number: int) -> RoundOutcome:
        return self.play_epoch(load_weights(self.checkpoints / START) if number == 1 and not self.task.warm else {})
