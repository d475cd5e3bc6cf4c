"""The server's half of a secure sum: it learns the sum of the clients' vectors, and nothing of any one.

Clients deal shares of fresh secrets, upload under two masks, and then give the seed of their own. For one that is
gone by then, its peers give shares. The next sum's secrets are dealt with that, so a sum takes two messages.
Where no client may fail, no key is ever recovered. One deal then serves a series of sums, of one message each.
"""

import hashlib
import json
import math
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import partial, reduce
from statistics import fmean
from typing import TypeVar

import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict

from fl_energy.config.data_settings import Preparation
from fl_energy.errors import RunError
from fl_energy.federation.protocol.link import Link, messages_of
from fl_energy.federation.protocol.messages import Content, MessageType, RequestT, SiteRequest, TaskRequest, Weighted
from fl_energy.federation.secure import handshake, masks
from fl_energy.federation.secure.fixed_point import decoded
from fl_energy.federation.secure.handshake import Ring
from fl_energy.federation.secure.masks import as_bytes
from fl_energy.training.task import Task

Send = Callable[[list[Message]], list[Message]]
TaskRequestT = TypeVar("TaskRequestT", bound=TaskRequest)
WeightedT = TypeVar("WeightedT", bound=Weighted)
_SILENT = handshake.Keys()


@dataclass(frozen=True)
class Total:
    values: np.ndarray
    # Those whose terms are in it.
    nodes: list[int]


@dataclass
class _Sum:
    # By place.
    nodes: list[int]
    ring: Ring
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    dealt: dict[int, handshake.Dealt] = field(default_factory=dict)
    # In a series, from 1.
    number: int = 0


@dataclass
class SecureSums:
    link: Link
    # Every request has it, so that a site can hold it to its policy.
    preparation: Preparation
    # On a tolerant link, the share of a sum's clients that must remain. Otherwise all must.
    least_share: float = 0.5
    deadline: float | None = None
    # Whether the same clients are likely to be in the next sum.
    steady: bool = True
    _channels: dict[int, str] = field(default_factory=dict)
    _next: _Sum | None = None

    def quorum(self, asked: int) -> int:
        return (
            max(math.ceil(self.least_share * asked - 1e-9), asked // 2 + 1, 2) if self.link.tolerant else max(asked, 2)
        )

    @classmethod
    def if_secure(cls, link: Link, task: Task) -> "SecureSums | None":
        settings = task.method.federation
        sums = cls(link, task.preparation, settings.min_replies, settings.deadline, steady=settings.fraction == 1)
        return sums if settings.secure else None

    def of(self, requests: list[Message], turn: str, optional: bool = True, send: Send | None = None) -> Total | None:
        """Of the replies to these. None where too few clients remain: nothing has then been revealed.

        `turn` is the same whenever the same terms are asked for again, as after a resume.
        """
        by_node = {message.metadata.dst_node_id: message for message in requests}
        current = self._dealt_among(by_node.keys(), self.quorum(len(requests)), optional)
        if not current.ring.may_unmask(current.dealt):
            return None
        ring, places = current.ring, {node: place for place, node in enumerate(current.nodes)}
        series = {}
        if not self.link.tolerant:
            current.number += 1
            series = {"number": current.number, "turn": (turn, self._who(current.nodes))}
        asked = [
            _with_keys(by_node[current.nodes[place]], current, place, series)
            for place in current.dealt
            if series or sum(other in current.dealt for other in ring.circle(place)) >= ring.shares_needed
        ]
        replies = send(asked) if send else self._exchange(asked, optional)
        sent = {places[one.metadata.src_node_id]: Content.of(one).arrays for one in replies}
        uploads = {place: arrays[handshake.MASKED] for place, arrays in sent.items() if arrays}
        if not ring.may_unmask(uploads):
            return None
        summed = reduce(np.add, uploads.values())
        if series:
            self._next = current
        total = summed if series else self._unmasked(current, summed, uploads.keys(), turn, optional)
        if total is None:
            return None
        if (values := decoded(total))[-1] != len(uploads):
            raise RunError("The masks of a secure sum did not cancel: a client does not follow the protocol.")
        return Total(values[:-1], [node for node in self.link.clients if places.get(node) in uploads])

    def _dealt_among(self, nodes: Set[int], quorum: int, optional: bool) -> _Sum:
        ready, self._next = self._next, None
        if ready and set(ready.nodes) == set(nodes) and len(ready.dealt) == len(nodes) and ready.ring.quorum == quorum:
            return ready
        strangers = dict.fromkeys(nodes - self._channels.keys(), SiteRequest(preparation=self.preparation))
        self._channels |= {node: one.channel for node, one in self._ask(handshake.GREET, strangers, optional).items()}
        # Names are fixed before any reading is seen, and their hashes scatter the sites that fail together.
        known = sorted(self._channels.keys() & nodes, key=lambda node: _digest([self.link.clients[node]]))
        fresh = _Sum(known, Ring(len(known), quorum))
        if len(known) >= quorum:
            asking = partial(handshake.DealRequest, preparation=self.preparation)
            answers = self._ask(
                handshake.DEAL, {node: asking(deal=self._place(fresh, at)) for at, node in enumerate(known)}, optional
            )
            fresh.dealt = {at: one for at, node in enumerate(known) if (one := answers.get(node, _SILENT).dealt)}
            # One that has lost its disk has a new key.
            for node in set(known) - set(answers):
                del self._channels[node]
        return fresh

    def _place(self, to_come: _Sum, place: int) -> handshake.Place:
        holders = to_come.ring.circle(place) if to_come.ring.survives_dropouts else []
        channels = [self._channels.get(to_come.nodes[other]) for other in holders]
        return handshake.Place(id=to_come.id, ring=to_come.ring, place=place, channels=channels)

    def _unmasked(
        self, current: _Sum, total: np.ndarray, uploads: Collection[int], turn: str, optional: bool
    ) -> np.ndarray | None:
        nodes, ring = current.nodes, current.ring
        following = _Sum(nodes, ring) if self.steady and len(uploads) == ring.size else None
        present = np.packbits([place in uploads for place in range(ring.size)]).tobytes().hex()
        who = self._who(nodes[place] for place in uploads)
        closing = partial(
            handshake.UnmaskRequest, preparation=self.preparation, id=current.id, present=present, turn=(turn, who)
        )
        requests = {
            nodes[place]: closing(deal=self._place(following, place) if following else None) for place in uploads
        }
        answers = self._ask(handshake.UNMASK, requests, optional)
        stayed = {place: one for place in uploads if (one := answers.get(nodes[place], _SILENT)).seed}
        if len(stayed) < ring.quorum:
            return None
        if following:
            following.dealt, self._next = {place: one.dealt for place, one in stayed.items() if one.dealt}, following
        secrets = self._recovered(current, current.dealt.keys() - stayed.keys(), stayed.keys(), uploads, optional)
        if secrets is None:
            return None
        for place, secret in (secrets | {place: as_bytes(str(one.seed)) for place, one in stayed.items()}).items():
            if place in uploads:
                total -= masks.mask(secret, len(total))
            else:
                peers = {one: as_bytes(current.dealt[one].key) for one in ring.circle(place) if one in uploads}
                total += masks.pair_masks(place, masks.pair_seeds(secret, peers), len(total))
        return total

    def _recovered(
        self, current: _Sum, gone: set[int], stayed: Collection[int], uploads: Collection[int], optional: bool
    ) -> dict[int, bytes] | None:
        """For each that is gone: its seed if it had uploaded, or else its key."""
        nodes, ring = current.nodes, current.ring
        needed = [place for place in gone if any(other in uploads for other in ring.circle(place))]
        boxes: dict[int, dict[int, tuple[str, str]]] = {}
        for place in needed:
            for holder, box in zip(ring.circle(place), current.dealt[place].boxes, strict=True):
                if holder in stayed:
                    boxes.setdefault(nodes[holder], {})[place] = self._channels[nodes[place]], box
        requests = {
            node: handshake.RevealRequest(preparation=self.preparation, id=current.id, boxes=own)
            for node, own in boxes.items()
        }
        answers, secrets = self._ask(handshake.REVEAL, requests, optional), {}
        for place in needed:
            held = [(rank, answers.get(nodes[holder])) for rank, holder in enumerate(ring.circle(place))]
            shares = [(rank, as_bytes(answer.shares[place])) for rank, answer in held if answer]
            if len(shares) < ring.shares_needed:
                return None
            secrets[place] = masks.recovered(dict(shares[: ring.shares_needed]))
        return secrets

    def _who(self, nodes: Iterable[int]) -> str:
        return _digest(sorted(self.link.clients[node] for node in nodes))

    def _ask(
        self, kind: MessageType[RequestT, handshake.Keys], own: Mapping[int, RequestT], optional: bool
    ) -> dict[int, handshake.Keys]:
        replies = self._exchange(messages_of(kind, own), optional) if own else []
        return {reply.metadata.src_node_id: self.link.read(kind, reply) for reply in replies}

    def _exchange(self, requests: list[Message], optional: bool) -> list[Message]:
        return self.link.exchange(requests, optional=optional, deadline=self.deadline if optional else None)


def turn_of(task: Task, *what: str | int) -> str:
    return " ".join(map(str, (task.method.label, task.fit, *what)))


def means_over(
    link: Link,
    sums: SecureSums | None,
    kind: MessageType[TaskRequestT, WeightedT],
    request: TaskRequestT,
    turn: str | int = 0,
    optional: bool = False,
) -> list[float]:
    """Over all clients, with `sums` in a secure sum. An `optional` one is empty where too few clients remain."""
    if sums is None:
        replies = link.ask(kind, request).values()
        weights, columns = [one.weight for one in replies], zip(*(one.values for one in replies), strict=True)
        return [fmean(column, weights) for column in columns]
    nodes = [node for node in link.clients if optional or node not in link.tally.given_up]
    total = sums.of(messages_of(kind, dict.fromkeys(nodes, request)), turn_of(request.task, kind.name, turn), optional)
    if total is None and not optional:
        raise RunError("Too few clients are left for a secure sum. Bring the others back, and go on with --resume.")
    values = np.ones(1) if total is None else total.values
    return [math.nan if blanks else float(one / values[-1]) for one, blanks in values[:-1].reshape(2, -1).T]


def _with_keys(request: Message, current: _Sum, place: int, series: Mapping[str, object]) -> Message:
    """The arrays stay one object for all clients."""
    circle = current.ring.circle(place) if current.number <= 1 else []
    keys = [current.dealt[other].key if other in current.dealt else None for other in circle]
    own = json.dumps({"id": current.id, "keys": keys, **series}, separators=(",", ":"))
    config = ConfigRecord({**request.content.config_records["config"], "sum": own})
    records = RecordDict({**request.content, "config": config})
    return Message(records, request.metadata.dst_node_id, request.metadata.message_type)


def _digest(names: Iterable[str]) -> str:
    return hashlib.sha256(json.dumps(list(names)).encode()).hexdigest()[:32]
