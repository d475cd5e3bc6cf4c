"""All clients in this process, one after another."""

from concurrent.futures import Future
from functools import cache

from flwr.app import Message
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from fl_energy.runtime.flower_internals import act_as_server, node_context
from fl_energy.runtime.grid import FutureGrid


def run(server_app: ServerApp, client_app: ClientApp, clients: int) -> None:
    server_app(inline_grid(client_app, clients), act_as_server())


def inline_grid(client_app: ClientApp, clients: int) -> FutureGrid:
    act_as_server()
    context_of = cache(node_context)

    def deliver(message: Message) -> Future[Message]:
        reply: Future[Message] = Future()
        reply.set_result(client_app(message, context_of(message.metadata.dst_node_id)))
        return reply

    return FutureGrid(clients, deliver)
