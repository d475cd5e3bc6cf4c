"""A Flower Grid over hosts: anything that turns the messages for its clients into future replies."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fl_energy.runtime.flower_internals import RUN_ID, Run, node_ids

Host = Callable[[list[Message]], Future[list[Message]]]


class FutureGrid(Grid):
    def __init__(self, hosts: Sequence[Host]) -> None:
        """`hosts` has an entry for each client. A host is called once for all the messages pushed together."""
        self._hosts = dict(zip(node_ids(len(hosts)), hosts, strict=True))
        # By message id: the call, and the reply's place in its result.
        self._pending: dict[str, tuple[Future[list[Message]], int]] = {}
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
        return list(self._hosts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        prefix = uuid.uuid4().hex
        pushed = {f"{prefix}-{number}": message for number, message in enumerate(messages)}
        by_host: dict[Host, list[str]] = {}
        for key, message in pushed.items():
            by_host.setdefault(self._hosts[message.metadata.dst_node_id], []).append(key)
        for host, keys in by_host.items():
            call = host([pushed[key] for key in keys])
            self._pending |= {key: (call, place) for place, key in enumerate(keys)}
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        ready = [key for key in message_ids if key in self._pending and self._pending[key][0].done()]
        return [call.result()[place] for call, place in map(self._pending.pop, ready)]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        message_ids = self.push_messages(messages)
        wait({self._pending[key][0] for key in message_ids}, timeout)
        replies = self.pull_messages(message_ids)
        # A late host should not go on to rounds that are already over.
        for late in self._pending.keys() & message_ids:
            self._pending.pop(late)[0].cancel()
        return replies
