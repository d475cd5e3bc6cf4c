"""Sites that took no part in a run go on alone from its shared model."""

from fl_energy.errors import InputError
from fl_energy.federation.schemes.finetune import at_finetune_rate
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.scheme import RoundOutcome, scheme
from fl_energy.runs.stored_models import load_weights

START = "start.safetensors"


@scheme("join")
class Newcomer(Local):
    def set_up(self) -> None:
        super().set_up()
        self.task = at_finetune_rate(self.task)
        if not (self.task.warm or (self.checkpoints / START).exists()):
            raise InputError(f"{self.task.method.label} has no shared model to start from. Use `fl-energy join`.")

    def play_round(self, number: int) -> RoundOutcome:
        return self.play_epoch(load_weights(self.checkpoints / START) if number == 1 and not self.task.warm else {})
