"""The Grid of a command at the coordinator. The command is the ServerApp, and outlasts a restart of the hub."""

import math
import secrets
import shlex
import time
from collections.abc import Iterable, Mapping
from typing import Any

import httpx
from flwr.app import ConfigRecord, Error, Message, RecordDict
from flwr.common import serde
from flwr.proto import message_pb2
from flwr.proto.fleet_pb2 import PullMessagesResponse as Bundle

from fl_energy.errors import InputError, RunError
from fl_energy.runtime.flower_internals import ErrorCode, act_as_server
from fl_energy.runtime.hub import HEADER, SECONDS_HELD
from fl_energy.runtime.hub.folder import Hub, Member
from fl_energy.storage import read_json

_SECONDS_BETWEEN_TRIES = 0.5
_SECONDS_OF_A_LOOK = 0.2
_LONGEST_REASON = 2000


class HubGrid:
    def __init__(self, hub: Hub, wait: float, readings: str = "") -> None:
        """It waits so long for a hub that has gone. Messages with the same `readings` see one copy of the files."""
        self.hub, self._wait, self._readings = hub, wait, readings
        self.members: dict[int, Member] = {one.node: one for one in hub.members()}
        # By node: what a run calls it.
        self.clients: dict[int, str] = {}
        self._waiting: dict[str, Message] = {}
        # Loopback has no TLS, and loading the authorities' certificates takes time.
        self._client = httpx.Client(timeout=SECONDS_HELD + 30, trust_env=False, verify=False)
        act_as_server()

    def close(self) -> None:
        self._client.close()

    def narrow_to(self, members: Mapping[str, str]) -> None:
        """Those of them that are admitted. They are the ids of keys, by client."""
        self.clients = {node: client for client, key in members.items() if (node := int(key, 16)) in self.members}
        self.members = {node: self.members[node] for node in self.clients}

    def get_node_ids(self) -> list[int]:
        return list(self.members)

    def connections(self) -> dict[str, dict[str, Any]]:
        """By member that the hub has met since it started: `online`, and `last_seen`."""
        return dict(self._call("nodes", wait=min(self._wait, 5)).json())

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        until, replies = time.monotonic() + (math.inf if timeout is None else timeout), []
        keys = self.push_messages(messages)
        while (waiting := [key for key in keys if key in self._waiting]) and (left := until - time.monotonic()) > 0:
            replies += self.pull_messages(waiting, min(left, SECONDS_HELD))
        for late in waiting:
            del self._waiting[late]
        return replies

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {secrets.token_hex(): one for one in messages}
        sent = Bundle(messages_list=[self._packed(key, one) for key, one in pushed.items()])
        self._call("messages", self._wait, content=sent.SerializeToString())
        self._waiting |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str], seconds: float = _SECONDS_OF_A_LOOK) -> list[Message]:
        """As soon as there are any, or after so long."""
        answer = self._call("replies", self._wait, json={"keys": list(message_ids), "seconds": seconds})
        replies = Bundle.FromString(answer.content).messages_list
        return [self._unpacked(one, self._waiting.pop(one.metadata.reply_to_message_id)) for one in replies]

    def _packed(self, key: str, message: Message) -> message_pb2.Message:
        header = ConfigRecord(
            {"readings": self._readings, "client": self.clients.get(message.metadata.dst_node_id, "")}
        )
        content = serde.recorddict_to_proto(RecordDict({**message.content, HEADER: header}))
        packed = message_pb2.Message(metadata=serde.metadata_to_proto(message.metadata), content=content)
        packed.metadata.message_id = key
        return packed

    def _unpacked(self, reply: message_pb2.Message, asked: Message) -> Message:
        """Of all that a node says about its reply, only the content is believed."""
        code, reason = reply.error.code, reply.error.reason
        if not reply.HasField("error"):
            try:
                return Message(serde.recorddict_from_proto(reply.content), reply_to=asked)
            except (ValueError, TypeError, KeyError):
                code, reason = ErrorCode.UNKNOWN, "Its reply is malformed."
        reason = "".join(one if one.isprintable() else " " for one in reason[:_LONGEST_REASON])
        if code not in (ErrorCode.NODE_UNAVAILABLE, ErrorCode.MESSAGE_UNAVAILABLE):
            self.hub.note_trouble(self.members[asked.metadata.dst_node_id].id, reason)
        return Message(Error(code, reason), reply_to=asked)

    def _call(self, path: str, wait: float, **body: Any) -> httpx.Response:
        """A hub that has restarted has another port and token."""
        until = time.monotonic() + wait
        while True:
            try:
                control = read_json(self.hub.control)
                url, headers = (
                    f"http://127.0.0.1:{control['port']}/{path}",
                    {"Authorization": f"Bearer {control['token']}"},
                )
                return self._client.post(url, headers=headers, **body).raise_for_status()
            except (httpx.HTTPError, InputError):
                if time.monotonic() >= until:
                    start = f"fl-energy coordinator serve {shlex.quote(str(self.hub.root))}"
                    raise RunError(f"The coordinator is not running. Start it with: {start}") from None
            time.sleep(_SECONDS_BETWEEN_TRIES)
