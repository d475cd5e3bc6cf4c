"""The server's line to its clients. It keeps replies in site order and counts the bytes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from flwr.app import Message
from flwr.serverapp import Grid

from fl_energy.errors import RunError
from fl_energy.federation.messages import ERROR_CODES, Content, payload_bytes


@dataclass
class Link:
    grid: Grid
    # Client names by node id, in the order in which replies are handed on.
    clients: dict[int, str]
    bytes_up: int = 0
    bytes_down: int = 0

    def ask_all(self, message_type: str, request: Content) -> list[Content]:
        records = request.to_records()
        replies = self.exchange(Message(records, node_id, message_type) for node_id in self.clients)
        return [Content.of(reply) for reply in replies]

    def ask_sites(self, message_type: str, request: Content) -> dict[str, Any]:
        """For actions that answer with facts under `sites`: all of those, by site name."""
        replies = self.ask_all(message_type, request)
        return dict(sorted(entry for reply in replies for entry in reply.facts["sites"].items()))

    def exchange(self, messages: Iterable[Message], *, tolerate_failures: bool = False) -> list[Message]:
        """The replies that succeeded. Bad input is never tolerated: it would only come back next round."""
        messages = list(messages)
        asked = {message.metadata.dst_node_id for message in messages}
        self.bytes_down += sum(map(payload_bytes, messages))
        replies = {reply.metadata.src_node_id: reply for reply in self.grid.send_and_receive(messages)}
        self.bytes_up += sum(map(payload_bytes, replies.values()))

        answered = []
        for node_id, name in self.clients.items():
            reply = replies.get(node_id)
            if reply is not None and reply.has_content():
                answered.append(reply)
                continue
            for kind, code in ERROR_CODES.items():
                if reply is not None and reply.error.code == code:
                    raise kind(reply.error.reason)
            if node_id in asked and not tolerate_failures:
                raise RunError(f"Client {name!r} failed: {reply.error.reason if reply else 'it did not answer.'}")
        return answered
