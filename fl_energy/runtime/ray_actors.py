"""Clients on long-lived Ray actors. A client always meets the same actor, which keeps its windows."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import ray
from flwr.app import Error, Message
from flwr.serverapp import ServerApp
from ray import cloudpickle

from fl_energy.config.federation_settings import ClusterSettings
from fl_energy.config.registry import has_plugins
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.protocol.messages import UNEXPECTED_ERROR, UNREACHABLE
from fl_energy.runtime import Placement
from fl_energy.runtime.client_actor import ClientActor
from fl_energy.runtime.embedded_ray import ray_at
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.future_grid import FutureGrid
from fl_energy.runtime.inline import ClientProcess
from fl_energy.runtime.ray_nodes import ActorSlot, plan_slots

# The least time that an actor gets to start, however short cluster.wait is.
_SECONDS_TO_START = 120


def run(server_app: ServerApp, client_app: Clients, placement: Placement) -> None:
    with ray_at(placement.cluster.address, placement.cpus_here()), actor_grid(client_app, placement) as grid:
        server_app(grid, act_as_server())


@contextmanager
def actor_grid(client_app: Clients, placement: Placement) -> Iterator[FutureGrid]:
    act_as_server()
    with ExitStack() as stack:
        hosts: dict[int, _Host] = {}
        for slot in plan_slots(placement):
            hosts |= dict.fromkeys(
                slot.clients, stack.enter_context(closing(_Host(client_app, slot, placement.cluster)))
            )
        yield FutureGrid([hosts[client] for client in sorted(hosts)])


class _UnreachableError(Exception):
    pass


class _Host:
    """Keeps an actor in a slot. A new one reads its sites again; all else that a client remembers is on disk."""

    def __init__(self, client_app: Clients, slot: ActorSlot, cluster: ClusterSettings) -> None:
        self._client_app, self._slot, self._cluster = client_app, slot, cluster
        self._calls = ThreadPoolExecutor(1)
        self._actor: Any = None
        self._closed = self._has_run = False

    def __call__(self, messages: list[Message]) -> Future[list[Message]]:
        return self._calls.submit(self._ask, messages)

    def close(self) -> None:
        self._closed = True
        self._dismiss()
        self._calls.shutdown(cancel_futures=True)
        self._dismiss()

    def _ask(self, messages: list[Message]) -> list[Message]:
        """A call that fails becomes error replies, for the scheme to judge."""
        try:
            return self._awaited((self._actor or self._started()).answer.remote(messages))
        except (_UnreachableError, ray.exceptions.RayError) as error:
            self._dismiss()
            is_bug = isinstance(error, ray.exceptions.RayTaskError) or getattr(error, "actor_init_failed", False)
            failure = Error(UNEXPECTED_ERROR if is_bug else UNREACHABLE, str(error))
            return [Message(failure, reply_to=message) for message in messages]

    def _started(self) -> Any:
        self._require_node()
        actor_class: Any = ray.remote(ClientActor)
        self._actor = actor = actor_class.options(
            # If its node is gone, the other actors hold all CPUs that are left, and it must squeeze in.
            num_cpus=0 if self._has_run and self._slot.may_move else self._cluster.cpus,
            num_gpus=self._cluster.gpus,
            label_selector=self._slot.selector(),
            # This also takes it out of the resources of a trial that starts it.
            scheduling_strategy="SPREAD",
        ).remote(cloudpickle.dumps(ClientProcess(self._client_app)), has_plugins())
        self._awaited(actor.__ray_ready__.remote(), max(self._cluster.wait, _SECONDS_TO_START))
        self._has_run = True
        return actor

    def _awaited(self, call: Any, seconds: float = float("inf")) -> Any:
        until = time.monotonic() + seconds
        while True:
            try:
                return ray.get(call, timeout=1)
            except ray.exceptions.GetTimeoutError:
                self._require_node()
            if time.monotonic() > until:
                raise _UnreachableError(f"its process did not start in {seconds:g} s. Other work may hold the CPUs.")

    def _require_node(self) -> None:
        if self._closed or not self._slot.nodes():
            raise _UnreachableError(f"its node ({self._slot.key}={self._slot.values[0]}) has left the cluster.")

    def _dismiss(self) -> None:
        actor, self._actor = self._actor, None
        if actor:
            ray.kill(actor)
