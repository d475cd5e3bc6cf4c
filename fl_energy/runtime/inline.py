"""All clients in this process."""

from concurrent.futures import Future

from flwr.app import Context, Message
from flwr.serverapp import ServerApp

from fl_energy.federation.client.client_app import Clients
from fl_energy.runtime import Placement
from fl_energy.runtime.flower_internals import act_as_server, node_context
from fl_energy.runtime.future_grid import FutureGrid


class ClientProcess:
    def __init__(self, client_app: Clients) -> None:
        self._client_app = client_app
        self._contexts: dict[int, Context] = {}

    def answer(self, messages: list[Message]) -> list[Message]:
        return self._client_app.answer_all([(one, self._context_of(one.metadata.dst_node_id)) for one in messages])

    def _context_of(self, node: int) -> Context:
        if node not in self._contexts:
            self._contexts[node] = node_context(node)
        return self._contexts[node]


def run(server_app: ServerApp, client_app: Clients, placement: Placement) -> None:
    server_app(inline_grid(client_app, len(placement.labels)), act_as_server())


def inline_grid(client_app: Clients, clients: int) -> FutureGrid:
    act_as_server()
    process = ClientProcess(client_app)

    def host(messages: list[Message]) -> Future[list[Message]]:
        replies: Future[list[Message]] = Future()
        replies.set_result(process.answer(messages))
        return replies

    return FutureGrid([host] * clients)
