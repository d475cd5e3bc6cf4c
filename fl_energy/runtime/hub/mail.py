"""The messages on their way through a hub, in the state of Flower's SuperLink."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from flwr.app import Error, Message
from flwr.common import serde
from flwr.common.constant import NOOP_ACCOUNT_NAME, NOOP_FLWR_AID, SUPERLINK_NODE_ID, ErrorCode
from flwr.proto import message_pb2
from flwr.supercore.constant import FLWR_IN_MEMORY_DB_NAME, NOOP_FEDERATION_ID, TaskType
from flwr.superlink.config_loader import get_federation_manager, get_objectstore_linkstate_factories

from fl_energy.runtime.hub import HEARTBEAT
from fl_energy.runtime.hub.folder import Hub, Member

# A command that has not asked after its message for so long has ended.
_SECONDS_UNCLAIMED = 60.0
OFFLINE = "it is not connected to the coordinator."
LOST = "The message or its reply was lost on the way."


@dataclass
class _Letter:
    member: str
    message: Message
    asked_after: float = field(default_factory=time.monotonic)
    reply: message_pb2.Message | None = None


class Mail:
    """Only one event loop uses it. It is all in memory: after a restart, the commands send their messages again."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        _, self.states = get_objectstore_linkstate_factories(FLWR_IN_MEMORY_DB_NAME, get_federation_manager())
        self._state = self.states.state()
        # By member: Flower's id of its node.
        self._nodes: dict[str, int] = {}
        self._letters: dict[str, _Letter] = {}
        self._arrivals: dict[str, asyncio.Event] = defaultdict(asyncio.Event)
        self._answered = asyncio.Event()
        self._run, self._task = self._new_run()
        # They are about to come back.
        for member in hub.members():
            self._state.activate_node(self.enrol(member), HEARTBEAT)

    def enrol(self, member: Member) -> int:
        if member.id not in self._nodes:
            self._nodes[member.id] = self._state.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, member.key, HEARTBEAT)
        return self._nodes[member.id]

    def is_online(self, member: str) -> bool:
        if member not in self._nodes or not self._hub.key_file(member).exists():
            return False
        return bool(self._state.get_node_info(node_ids=[self._nodes[member]], statuses=["online"]))

    def sign_off(self, member: str) -> None:
        self._state.deactivate_node(self._nodes[member])

    def post(self, sent: message_pb2.Message) -> None:
        """It is addressed to a member's lasting id."""
        member, key = f"{sent.metadata.dst_node_id:016x}", sent.metadata.message_id
        sent.metadata.run_id, sent.metadata.src_node_id = self._run, SUPERLINK_NODE_ID
        sent.metadata.dst_node_id = self._nodes.get(member, 0)
        self._letters[key] = _Letter(member, message := serde.message_from_proto(sent))
        if not self.is_online(member):
            self._fail(key, ErrorCode.NODE_UNAVAILABLE, OFFLINE)
        elif self._state.store_message_ins(message):
            # The content travels within the message, so its tree of objects is only a root.
            self._state.object_store.preregister(self._run, message_pb2.ObjectTree(object_id=key))
            self._arrivals[member].set()
        else:
            self._fail(key, ErrorCode.MESSAGE_UNAVAILABLE, LOST)

    async def await_message(self, member: str, seconds: float) -> None:
        """A node answers in order. So when it asks for more, whatever it has taken and not answered is lost."""
        own = {key: one for key, one in self._letters.items() if one.member == member and not one.reply}
        for key in [key for key, one in own.items() if one.message.metadata.delivered_at]:
            self._fail(key, ErrorCode.MESSAGE_UNAVAILABLE, LOST)
            del own[key]
        if not own:
            self._arrivals[member].clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._arrivals[member].wait(), seconds)

    def take_reply(self, member: str, reply: message_pb2.Message) -> None:
        """Flower's own handler believes the sender that a reply names."""
        letter = self._letters.get(key := reply.metadata.reply_to_message_id)
        if letter and letter.member == member and not letter.reply:
            self._settle(key, reply)

    async def replies_to(self, keys: list[str], seconds: float) -> list[message_pb2.Message]:
        """As soon as there are any. Each is handed out once."""
        until = time.monotonic() + seconds
        while True:
            found = []
            for key in keys:
                if key not in self._letters:
                    found.append(_failure(key, ErrorCode.MESSAGE_UNAVAILABLE, LOST))
                elif reply := self._letters[key].reply:
                    found.append(reply)
                    del self._letters[key]
                else:
                    self._letters[key].asked_after = time.monotonic()
            if found or time.monotonic() >= until:
                return found
            self._answered.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._answered.wait(), until - time.monotonic())

    def tidy(self) -> None:
        """Every second or so."""
        # Flower ends a run whose heartbeat has paused, as it does while a machine sleeps.
        has_ended = not self._state.acknowledge_task_heartbeat(self._task)
        if has_ended:
            self._run, self._task = self._new_run()
        for key, letter in list(self._letters.items()):
            if has_ended or time.monotonic() - letter.asked_after > _SECONDS_UNCLAIMED:
                self._fail(key, ErrorCode.MESSAGE_UNAVAILABLE, LOST)
                del self._letters[key]
            elif not letter.reply and not self.is_online(letter.member):
                self._fail(key, ErrorCode.NODE_UNAVAILABLE, OFFLINE)

    def _fail(self, key: str, code: int, reason: str) -> None:
        self._settle(key, _failure(key, code, reason))

    def _settle(self, key: str, reply: message_pb2.Message) -> None:
        self._letters[key].reply = reply
        self._state.delete_messages({key})
        self._state.object_store.delete(key)
        self._answered.set()

    def _new_run(self) -> tuple[int, int]:
        """All commands share one run of Flower's, which has no app that a node could fetch."""
        run = self._state.create_run(None, None, None, {}, NOOP_FEDERATION_ID, None, None, TaskType.SERVER_APP)
        task = self._state.get_run_info(run_ids=[run])[0].primary_task_id
        assert task is not None
        self._state.claim_task(task)
        self._state.activate_task(task)
        return run, task


def _failure(key: str, code: int, reason: str) -> message_pb2.Message:
    return message_pb2.Message(
        metadata=message_pb2.Metadata(reply_to_message_id=key), error=serde.error_to_proto(Error(code, reason))
    )
