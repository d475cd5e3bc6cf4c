"""Between our rounds and an algorithm's `aggregate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flwr.app import Message

from fl_energy.config.registry import STRATEGIES
from fl_energy.errors import InputError
from fl_energy.federation.aggregation.strategy_adapter import Aggregator, merged_buffer
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.updates import RECEIVED, SENT, RoundRequest, Update
from fl_energy.models.networks.network import VECTOR, buffers_in, same_arrays
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.algorithms.calls import as_tensors, state_from
from fl_energy.training.algorithms.interface import ServerView
from fl_energy.training.task import Task


class AlgorithmAggregator(Aggregator):
    def __init__(self, task: Task, clients: int) -> None:
        super().__init__(STRATEGIES.entries["fedavg"], task)
        self._clients = clients
        self._state: dict[str, Any] = {}
        self._for_sites: Arrays = {}

    def requests(self, request: RoundRequest, cohort: list[int]) -> list[Message]:
        received = {RECEIVED + name: one for name, one in self._for_sites.items()}
        return super().requests(request.model_copy(update={"arrays": request.arrays | received}), cohort)

    def merge(
        self, number: int, shared: Arrays, replies: Sequence[Message], answered: int = 0
    ) -> tuple[Arrays | None, float]:
        updates, task, calls = list(map(Update.of, replies)), self._task, self._task.calls()
        counts = [update.numbers[WEIGHT] for update in updates]

        def mean(name: str) -> np.ndarray:
            return np.average([update.arrays[name] for update in updates], 0, counts).astype(np.float32)

        by_name, means = task.partition.by_name, {name: mean(SENT + name) for name in task.sent}
        weights, change = by_name(shared[VECTOR]), by_name(mean(VECTOR) - shared[VECTOR])
        share = (answered or len(updates)) / self._clients
        server = ServerView(number, self._state, as_tensors(weights), as_tensors(change), as_tensors(means), share)
        self._for_sites = calls.arrays_from(calls.seeded_call("aggregate", server, number), "what aggregate returns")
        if not same_arrays(calls.arrays_from(server.weights, "server.weights"), weights):
            raise InputError(f"{calls.subject} breaks a rule: it changes server.weights. Change server.update.")
        self._state, change = server.state, calls.arrays_from(server.update, "server.update")
        if {name: one.shape for name, one in change.items()} != task.partition.shapes:
            raise InputError(f"{calls.subject} breaks a rule: server.update must keep its names and shapes.")
        step = (task.method.federation.server_rate or 1) * np.concatenate([change[name].ravel() for name in weights])
        buffers = {
            name: merged_buffer(np.stack([update.arrays[name] for update in updates]), counts, None)
            for name in buffers_in(shared)
        }
        loss = float(np.average([update.numbers["loss"] for update in updates], weights=counts))
        return buffers | {VECTOR: (shared[VECTOR] + step).astype(np.float32)}, loss

    def snapshot(self) -> Snapshot:
        return self._task.calls().stored_state(self._state, "server").nested("state") | Snapshot(
            {"sent": self._for_sites}
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._state, self._for_sites = state_from(snapshot, "state"), snapshot.groups.get("sent", {})
