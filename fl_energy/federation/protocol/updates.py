"""The two messages of a round in which weights are averaged."""

import math
from typing import Self

import numpy as np
from pydantic import Field

from fl_energy.evaluation.disclosure import significant
from fl_energy.federation.protocol.messages import WEIGHT, Summable, TaskRequest
from fl_energy.models.networks.network import VECTOR, buffers_in
from fl_energy.models.networks.site_parts import places_of_client
from fl_energy.storage import Arrays

# In place of the weights: a change that the chain has put into another form.
ENCODED = "encoded"


class RoundRequest(TaskRequest):
    """The aliases are the keys of Flower's strategies."""

    round: int = Field(validation_alias="server-round", serialization_alias="server-round")
    proximal_mu: float = Field(default=0.0, validation_alias="proximal-mu", serialization_alias="proximal-mu")
    # By epoch, for a scheduler of the model's own.
    validation_losses: list[float] = []
    # Under privacy: the noise multiplier, the clipping bound, and the steps of DP-SGD in an epoch.
    noise: float = math.nan
    clip: float = math.nan
    steps: int = 1


class Update(Summable):
    """A client's weights and buffers. Its numbers are its weight in the mean, and its loss."""

    # Of a model with a part for each site: the client's own.
    site_rows: list[int] = []

    def coarse(self) -> Self:
        return self.model_copy(update={"numbers": self.numbers | {"loss": significant(self.numbers["loss"], 2)}})

    def change(self, request: RoundRequest) -> np.ndarray:
        return self.arrays[ENCODED] if ENCODED in self.arrays else _change(request.arrays[VECTOR], self.arrays[VECTOR])

    def as_term(self, request: RoundRequest, change: np.ndarray | None = None) -> np.ndarray:
        """How the weights and the buffers have changed, and the loss, each times the client's weight; then that."""
        buffers = [_change(old, self.arrays[name]) for name, old in sorted(buffers_in(request.arrays).items())]
        loss = 0.0 if request.task.method.privacy.on else self.numbers["loss"]
        term = np.concatenate([self.change(request) if change is None else change, *buffers, np.array([loss, 1])])
        # Only this client trains those, so a sum would show them bare.
        term[places_of_client(request.task.network, tuple(self.site_rows))] = 0
        return self.numbers[WEIGHT] * term


def as_sent(shared: np.ndarray, change: np.ndarray) -> Arrays:
    return {VECTOR: shared + change.astype(np.float32)} if change.shape == shared.shape else {ENCODED: change}


def _change(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    # A mask among the buffers may hold infinities by design.
    return np.subtract(new, old, out=np.zeros(old.shape), where=new != old, dtype=np.float64).ravel()
