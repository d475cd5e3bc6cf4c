"""Sites that took no part in a run go on alone from its shared model."""

from pathlib import Path

from fl_energy.errors import InputError
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.schemes.finetune import at_finetune_rate
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.scheme import RoundOutcome, scheme
from fl_energy.runs.stored_models import load_weights
from fl_energy.training.task import Task

START = "start.safetensors"


@scheme("join")
class Newcomer(Local):
    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        super().__init__(link, at_finetune_rate(task), checkpoints)
        if not (task.warm or (checkpoints / START).exists()):
            raise InputError(f"{task.method.label} has no shared model to start from. Use `fl-energy join`.")

    def play_round(self, number: int) -> RoundOutcome:
        return self.play_epoch(
            start=load_weights(self.checkpoints / START) if number == 1 and not self.task.warm else {}
        )
