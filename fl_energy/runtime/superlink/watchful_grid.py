"""A SuperLink's Grid that takes replies as they come, and notices a message that was lost on its way."""

import math
import time
from collections.abc import Iterable
from typing import cast

from flwr.app import Error, Message, RecordDict
from flwr.serverapp import Grid

from fl_energy.runtime.flower_internals import ErrorCode, is_of_superlink
from fl_energy.runtime.superlink import PROBE, pause_after

SECONDS_BETWEEN_PROBES = 60.0


def watchful(grid: Grid) -> Grid:
    return cast(Grid, WatchfulGrid(grid)) if is_of_superlink(grid) else grid


class WatchfulGrid:
    """A SuperLink hands out a message once. If the line breaks just then, Flower waits twelve hours for the reply.

    A node answers in order, so one that answers a later probe has lost the message. A busy one never sees the probe.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.get_node_ids, self.push_messages, self.pull_messages = (
            grid.get_node_ids,
            grid.push_messages,
            grid.pull_messages,
        )

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        messages, began = list(messages), time.monotonic()
        until, probed = began + (math.inf if timeout is None else timeout), began
        waiting = self._push(messages)
        refused = [one for one in messages if one.metadata.message_id not in waiting]
        replies = [_lost(one, "The SuperLink did not take the message.") for one in refused]
        # By a probe's id: that of the message which it asks after.
        probes: dict[str, str] = {}
        while waiting and (now := time.monotonic()) < until:
            time.sleep(min(pause_after(now - began), until - now))
            if now - probed > SECONDS_BETWEEN_PROBES:
                probed, probes = now, probes | self._probe(waiting)
            pulled = {one.metadata.reply_to_message_id: one for one in self._grid.pull_messages([*waiting, *probes])}
            for key in pulled.keys() & waiting.keys():
                del waiting[key]
                replies.append(pulled[key])
            for key in pulled.keys() & probes.keys():
                asked = probes.pop(key)
                # The SuperLink answers for a probe that has expired.
                if asked in waiting and pulled[key].metadata.src_node_id == waiting[asked].metadata.dst_node_id:
                    replies.append(_lost(waiting.pop(asked), "The message or its reply was lost on the way."))
        return replies

    def _push(self, messages: list[Message]) -> dict[str, Message]:
        """By id, those that the SuperLink took."""
        taken = set(self._grid.push_messages(messages))
        return {one.metadata.message_id: one for one in messages if one.metadata.message_id in taken}

    def _probe(self, waiting: dict[str, Message]) -> dict[str, str]:
        asked = {one.metadata.dst_node_id: key for key, one in waiting.items()}
        probes = self._push([Message(RecordDict(), node, PROBE, ttl=SECONDS_BETWEEN_PROBES) for node in asked])
        return {key: asked[one.metadata.dst_node_id] for key, one in probes.items()}


def _lost(message: Message, reason: str) -> Message:
    return Message(Error(ErrorCode.MESSAGE_UNAVAILABLE, reason), reply_to=message)
