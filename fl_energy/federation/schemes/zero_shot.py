"""A model that forecasts as it is built, such as a pretrained or a physical one. Nothing trains or travels."""

from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.models.networks.network import VECTOR
from fl_energy.storage import Arrays


@scheme("zero-shot")
class ZeroShot(Scheme):
    max_rounds = 0

    def play_round(self, number: int) -> RoundOutcome:
        raise AssertionError("it has no rounds")

    def finish(self) -> Arrays:
        """An empty vector: the model has no trainable weights."""
        return {VECTOR: self.task.network.initial}
