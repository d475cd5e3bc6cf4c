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
from fl_energy.training.task import Task

# In place of the weights: a change that the chain has put into another form.
ENCODED = "encoded"
# What the names of an algorithm's tensors begin with, on their way up and down.
SENT, RECEIVED = "sent:", "received:"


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
    # The best round so far, where the client must keep what it had of its own then.
    best: int = 0
    # Where clients train at their own pace: how many times this one has been asked.
    turn: int = 0

    @property
    def weights(self) -> Arrays:
        return {name: one for name, one in self.arrays.items() if not name.startswith(RECEIVED)}

    @property
    def received(self) -> Arrays:
        return {name.removeprefix(RECEIVED): one for name, one in self.arrays.items() if name.startswith(RECEIVED)}

    @property
    def start(self) -> Arrays:
        """What an update is a change to: the weights, and zeros for what an algorithm sends."""
        return start_of(self.task, self.weights)


class Update(Summable):
    """A client's weights and buffers. Its numbers are its weight in the mean, and its loss."""

    # Of a model with a part for each site: the client's own.
    site_rows: list[int] = []
    # Where nobody waits for the client to validate: the loss of the weights that it was sent.
    validation_loss: float = math.nan

    def coarse(self) -> Self:
        validated = (
            {} if math.isnan(self.validation_loss) else {"validation_loss": significant(self.validation_loss, 2)}
        )
        return self.model_copy(
            update={"numbers": self.numbers | {"loss": significant(self.numbers["loss"], 2)}} | validated
        )

    def change(self, request: RoundRequest) -> np.ndarray:
        return self.arrays[ENCODED] if ENCODED in self.arrays else _change(request.arrays[VECTOR], self.arrays[VECTOR])

    def as_term(self, request: RoundRequest, change: np.ndarray | None = None) -> np.ndarray:
        """How the weights and the buffers have changed, and the loss, each times the client's weight; then that."""
        buffers = [_change(old, self.arrays[name]) for name, old in sorted(buffers_in(request.start).items())]
        loss = 0.0 if request.task.method.privacy.on else self.numbers["loss"]
        term = np.concatenate([self.change(request) if change is None else change, *buffers, np.array([loss, 1])])
        # Only this client trains those, so a sum would show them bare.
        term[request.task.partition.places(places_of_client(request.task.network, tuple(self.site_rows)))] = 0
        return self.numbers[WEIGHT] * term


def start_of(task: Task, weights: Arrays) -> Arrays:
    return weights | {SENT + name: np.zeros(shape, np.float32) for name, shape in task.sent.items()}


def as_sent(shared: np.ndarray, change: np.ndarray) -> Arrays:
    return {VECTOR: shared + change.astype(np.float32)} if change.shape == shared.shape else {ENCODED: change}


def _change(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    # A mask among the buffers may hold infinities by design.
    return np.subtract(new, old, out=np.zeros(old.shape), where=new != old, dtype=np.float64).ravel()
