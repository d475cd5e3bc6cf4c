"""A Flower Grid over anything that can turn a message into a future reply."""

import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fl_energy.runtime.flower_internals import RUN_ID, Run, node_ids


class FutureGrid(Grid):
    def __init__(self, clients: int, deliver: Callable[[Message], Future[Message]]) -> None:
        self._node_ids = node_ids(clients)
        self._deliver = deliver
        self._pending: dict[str, Future[Message]] = {}
        self._run = Run.create_empty(RUN_ID)

    @property
    def run(self) -> Run:
        return self._run

    def set_run(self, run: Run) -> None:
        self._run = run

    def create_message(
        self, content: RecordDict, message_type: str, dst_node_id: int, group_id: str, ttl: float | None = None
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> Iterable[int]:
        return self._node_ids

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {uuid.uuid4().hex: self._deliver(message) for message in messages}
        self._pending |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        ready = [key for key in message_ids if key in self._pending and self._pending[key].done()]
        return [self._pending.pop(key).result() for key in ready]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        message_ids = self.push_messages(messages)
        wait([self._pending[key] for key in message_ids], timeout)
        replies = self.pull_messages(message_ids)
        for late in message_ids:
            self._pending.pop(late, None)
        return replies
