"""The server's line to its clients. It keeps messages in site order, counts the bytes, and notes who was missing."""

import math
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from flwr.app import Message
from flwr.serverapp import Grid
from pydantic import ValidationError

from fl_energy.errors import DivergedError, InputError, NotHeldError, RunError
from fl_energy.federation.protocol.held_weights import Holdings
from fl_energy.federation.protocol.messages import (
    CRASHED,
    ERROR_CODES,
    MESSAGE_GONE,
    REPLY_GONE,
    UNREACHABLE,
    Losses,
    MessageType,
    ReplyT,
    RequestT,
    payload_bytes,
    take_logged,
)
from fl_energy.federation.protocol.simulated_clock import Clock
from fl_energy.journal import OF_CLIENT, note

LATE = "too late"

# Beyond so many clients, a curve for each would drown a dashboard.
_MOST_CURVES = 50
_SECONDS_BETWEEN_TRIES = 1.0
# A SuperLink rejects a message that has expired on its way there, and with an expired one deletes its reply.
_SECONDS_OF_GRACE = 2.0
# Failures that may pass, and what a round that goes on without the client calls them.
_PASSING = {MESSAGE_GONE: "message lost", REPLY_GONE: "reply lost", UNREACHABLE: "unreachable", CRASHED: "crashed"}


@dataclass
class Tally:
    bytes_up: int = 0
    bytes_down: int = 0
    round: int = 0
    # By client and reason: the rounds that went on without it.
    missed: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    # The rounds that had too few replies to change the model.
    void: list[int] = field(default_factory=list)
    # Nodes that were needed and never came back. They are asked no more.
    given_up: set[int] = field(default_factory=set)
    holdings: Holdings = field(default_factory=Holdings)
    clock: Clock | None = None

    def add(self, other: "Tally", rounds_before: int) -> None:
        self.bytes_up, self.bytes_down = self.bytes_up + other.bytes_up, self.bytes_down + other.bytes_down
        self.void += [rounds_before + one for one in other.void]
        for client, reasons in other.missed.items():
            for reason, rounds in reasons.items():
                self.missed.setdefault(client, {}).setdefault(reason, []).extend(rounds_before + one for one in rounds)


@dataclass
class Link:
    grid: Grid
    # Client names by node id, in the order in which replies are handed on.
    clients: dict[int, str]
    # How many seconds a lost node has to come back when its answer is needed.
    wait: float = 0.0
    # Whether the work goes on without a client that fails.
    tolerant: bool = False
    tally: Tally = field(default_factory=Tally)
    # Whether a lost message gets a second try even where its answer is optional, as no later round makes up for it.
    insistent: bool = False
    # By id: the messages that nobody waits for.
    _posted: dict[str, Message] = field(default_factory=dict)

    def subset(self, names: Collection[str]) -> "Link":
        return replace(self, clients={node_id: name for node_id, name in self.clients.items() if name in names})

    def ask(
        self,
        kind: MessageType[RequestT, ReplyT],
        request: RequestT | Mapping[int, RequestT],
        *,
        optional: bool = False,
        deadline: float | None = None,
    ) -> dict[str, ReplyT]:
        """Replies by client, to one request for all or to one for each node."""
        requests = request if isinstance(request, Mapping) else dict.fromkeys(self.clients, request)
        replies = self.exchange(messages_of(kind, requests), optional=optional, deadline=deadline)
        told = {self.clients[reply.metadata.src_node_id]: self.read(kind, reply) for reply in replies}
        if len(self.clients) <= _MOST_CURVES:
            note({name: one.on_validation for name, one in told.items() if isinstance(one, Losses)}, OF_CLIENT)
        return told

    def read(self, kind: MessageType[RequestT, ReplyT], reply: Message) -> ReplyT:
        try:
            return kind.reply.of(reply)
        except ValidationError:
            name = self.clients[reply.metadata.src_node_id]
            raise RunError(f"Client {name!r} gave a malformed reply to {kind.name}.") from None

    def exchange(
        self,
        messages: Iterable[Message],
        *,
        optional: bool = False,
        deadline: float | None = None,
        delays: Mapping[int, float] | None = None,
        timed: bool = True,
    ) -> list[Message]:
        """The replies that succeeded. On a tolerant link, nobody waits for a lost node's `optional` answer.

        Any simulated clock moves on to the last reply if they are `timed`, with some nodes' `delays`.
        """
        optional &= self.tolerant
        by_node = {message.metadata.dst_node_id: message for message in messages}
        # Flower's strategies shuffle their messages, and a client's place in a stack changes its rounding.
        whole = {node: by_node[node] for node in self.clients if node in by_node and node not in self.tally.given_up}
        asked, clock = whole | self.tally.holdings.lightened(whole, self.clients), self.tally.clock
        real_deadline = None if clock and not clock.is_remote else deadline
        replies = self._answers_to(asked, optional, real_deadline)
        if lacking := {node: whole[node] for node, one in replies.items() if _code(one) == ERROR_CODES[NotHeldError]}:
            replies = {node: one for node, one in replies.items() if node not in lacking}
            replies |= self._answers_to(lacking, optional, real_deadline)
        for node in (node for node, reply in replies.items() if reply.has_content()):
            self.tally.holdings.note_answer(self.clients[node], asked[node])
        if clock and timed:
            replies = self._in_time(clock, whole, replies, deadline if optional else None, delays or {})

        answered = [replies[node] for node in self.clients if node in replies and replies[node].has_content()]
        for node in self.clients:
            if node in asked and not (node in replies and replies[node].has_content()):
                self._judge_failure(node, replies.get(node), optional, others_answered=bool(answered))
        for reply in answered:
            note(take_logged(reply))
        return answered

    def post(self, message: Message) -> str:
        """Without waiting for the reply. Returns the message's id."""
        (key,) = self.grid.push_messages([message])
        self._posted[key] = message
        self.tally.bytes_down += payload_bytes(message)
        return key

    def collect(self, keys: Iterable[str]) -> list[Message]:
        """The replies to those posted that have come by now, oldest first."""
        by_node = {self._posted[key].metadata.dst_node_id: key for key in keys}
        found = {}
        for reply in self.grid.pull_messages(list(by_node.values())) if by_node else ():
            request = self._posted.pop(by_node.get(reply.metadata.src_node_id, reply.metadata.reply_to_message_id))
            # Flower answers for an offline node in its own name.
            found[request.metadata.dst_node_id] = (
                reply if reply.has_content() else Message(reply.error, reply_to=request)
            )
            self.tally.bytes_up += payload_bytes(reply)
        return [found[node] for node in by_node if node in found]

    def has_succeeded(self, reply: Message) -> bool:
        """Of one that was collected. A failure is noted."""
        if reply.has_content():
            note(take_logged(reply))
        else:
            self._judge_failure(reply.metadata.src_node_id, reply, optional=True, others_answered=False)
        return reply.has_content()

    def note_missing(self, node: int, reason: str) -> None:
        reasons = self.tally.missed.setdefault(self.clients[node], {})
        if not any(rounds[-1] == self.tally.round for rounds in reasons.values()):
            reasons.setdefault(reason, []).append(self.tally.round)

    def _answers_to(self, asked: dict[int, Message], optional: bool, deadline: float | None) -> dict[int, Message]:
        replies = self._send(asked.values(), deadline)
        if not optional:
            self._ask_lost_nodes_again(asked, replies)
        elif self.insistent:
            replies |= self._send(_lost_ones(asked, replies), deadline)
        self.tally.bytes_down += sum(map(payload_bytes, asked.values()))
        self.tally.bytes_up += sum(map(payload_bytes, replies.values()))
        return replies

    def _in_time(
        self,
        clock: Clock,
        asked: dict[int, Message],
        replies: dict[int, Message],
        deadline: float | None,
        delays: Mapping[int, float],
    ) -> dict[int, Message]:
        """Validation takes no time. The weights that it brought count with the training that follows."""
        seconds = {
            node: delays.get(node, 0)
            + clock.seconds_for(self.clients[node], kind, payload_bytes(one) + payload_bytes(replies[node]))
            for node, one in asked.items()
            if node in replies and (kind := one.metadata.message_type) != "evaluate"
        }
        limit = deadline or math.inf
        clock.now += min(max(seconds.values(), default=0), limit)
        return {node: reply for node, reply in replies.items() if seconds.get(node, 0) <= limit}

    def _send(self, messages: Iterable[Message], deadline: float | None) -> dict[int, Message]:
        messages = list(messages)
        if deadline is not None:
            # Or a node that is late would go on to work through rounds that are over.
            for message in messages:
                message.metadata.created_at, message.metadata.ttl = time.time(), deadline + _SECONDS_OF_GRACE
        replies = self.grid.send_and_receive(messages, timeout=deadline) if messages else ()
        # Flower answers for an offline node in its own name.
        recipients = {message.metadata.message_id: message.metadata.dst_node_id for message in messages}
        return {
            reply.metadata.src_node_id
            if reply.metadata.src_node_id in self.clients
            else recipients[reply.metadata.reply_to_message_id]: reply
            for reply in replies
        }

    def _ask_lost_nodes_again(self, asked: dict[int, Message], replies: dict[int, Message]) -> None:
        until = time.monotonic() + self.wait
        while (lost := _lost_ones(asked, replies)) and time.monotonic() < until:
            time.sleep(_SECONDS_BETWEEN_TRIES)
            replies |= self._send(lost, None)

    def _judge_failure(self, node: int, reply: Message | None, optional: bool, others_answered: bool) -> None:
        code, cause = _code(reply), reply.error.reason if reply else "it did not answer."
        # Bad input is never tolerated: it would only come back next round.
        if code == ERROR_CODES[InputError]:
            raise InputError(cause)
        if code == ERROR_CODES[DivergedError] and not (optional and others_answered):
            raise DivergedError(cause)
        if not optional and not (self.tolerant and others_answered):
            raise RunError(f"Client {self.clients[node]!r} failed: {cause}")
        if optional:
            reasons = {None: LATE, ERROR_CODES[DivergedError]: "diverged"} | _PASSING
            self.note_missing(node, reasons.get(code, "failed"))
        else:
            self.tally.given_up.add(node)


def messages_of(kind: MessageType[RequestT, ReplyT], requests: Mapping[int, RequestT]) -> list[Message]:
    """Nodes with the same request share its records."""
    records = {key: one.to_records() for key, one in {id(one): one for one in requests.values()}.items()}
    return [Message(records[id(request)], node, kind.name) for node, request in requests.items()]


def _code(reply: Message | None) -> int | None:
    return reply.error.code if reply is not None and reply.has_error() else None


def _lost_ones(asked: dict[int, Message], replies: dict[int, Message]) -> list[Message]:
    """As new messages, since a SuperLink takes each only once."""
    lost = (node for node, reply in replies.items() if _code(reply) in _PASSING)
    return [Message(asked[node].content, node, asked[node].metadata.message_type) for node in lost]


class NamingTheRun:
    """A grid whose messages say which run they are for. Flower's own id changes with a resume, and not with a seed."""

    def __init__(self, grid: Grid, run_id: str) -> None:
        self._grid, self._run_id = grid, run_id
        self.get_node_ids = grid.get_node_ids

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> Iterable[Message]:
        return self._grid.send_and_receive(self._named(messages), timeout=timeout)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(self._named(messages))

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def _named(self, messages: Iterable[Message]) -> list[Message]:
        messages = list(messages)
        for message in messages:
            message.metadata.group_id = self._run_id
        return messages
