"""Clients on long-lived Ray actors. A client always meets the same actor, which keeps its windows."""

from concurrent.futures import Future
from functools import cache
from typing import Any

import ray
from flwr.app import Error, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from fl_energy.runtime.embedded_ray import embedded_ray, usable_cpus
from fl_energy.runtime.flower_internals import NODE_UNAVAILABLE, act_as_server, node_context
from fl_energy.runtime.grid import FutureGrid


class ClientHost:
    def __init__(self, client_app: ClientApp) -> None:
        self._client_app = client_app
        self._context_of = cache(node_context)

    def answer(self, message: Message) -> Message:
        return self._client_app(message, self._context_of(message.metadata.dst_node_id))


def run(server_app: ServerApp, client_app: ClientApp, clients: int) -> None:
    with embedded_ray(min(clients, usable_cpus())):
        count = max(min(clients, int(ray.cluster_resources().get("CPU", 1))), 1)
        # A restarted actor reads its sites again. All else that a client remembers is on disk.
        actor_class = ray.remote(num_cpus=1, max_restarts=-1)(ClientHost)
        hosts: list[Any] = [actor_class.remote(client_app) for _ in range(count)]

        def deliver(message: Message) -> Future[Message]:
            call = hosts[message.metadata.dst_node_id % count].answer.remote(message)
            return _as_reply(call.future(), message)

        try:
            server_app(FutureGrid(clients, deliver), act_as_server())
        finally:
            for host in hosts:
                ray.kill(host)


def _as_reply(call: Future[Message], message: Message) -> Future[Message]:
    """A call that fails, as when its actor dies, becomes an error reply for the scheme to judge."""
    reply: Future[Message] = Future()

    def settle(done: Future[Message]) -> None:
        failure = done.exception()
        reply.set_result(Message(Error(NODE_UNAVAILABLE, str(failure)), reply_to=message) if failure else done.result())

    call.add_done_callback(settle)
    return reply
