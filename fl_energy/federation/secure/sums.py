"""The server's half of a secure sum: it learns the sum of the clients' vectors, and nothing of any one.

Clients deal shares of fresh secrets, upload under two masks, and then give the seed of their own. For one that is
gone by then, its peers give shares. The next sum's secrets are dealt with that, so a sum takes two messages.
"""

import hashlib
import json
import math
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict

from fl_energy.errors import RunError
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.secure import masks
from fl_energy.federation.secure.fixed_point import decoded
from fl_energy.federation.secure.masks import as_bytes
from fl_energy.federation.secure.ring import Ring

GREET = "query.sum_greet"
DEAL = "query.sum_deal"
UNMASK = "query.sum_unmask"
REVEAL = "query.sum_reveal"
# In the config of a request whose reply is to be masked.
SUM = "sum"
MASKED = "masked"

Send = Callable[[list[Message]], list[Message]]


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
    # By place: a public key, and a box for each of its circle.
    dealt: dict[int, dict[str, Any]] = field(default_factory=dict)


@dataclass
class SecureSums:
    link: Link
    # What every request has, so that a site can hold it to its policy.
    facts: dict[str, Any]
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

    def of_all(self, message_type: str, request: Content, turn: str) -> Total:
        """Where the work cannot go on without the sum."""
        records = request.to_records()
        nodes = [node for node in self.link.clients if node not in self.link.tally.given_up]
        total = self.of([Message(records, node, message_type) for node in nodes], turn, optional=False)
        if total is None:
            raise RunError("Too few clients are left for a secure sum. Bring the others back, and go on with --resume.")
        return total

    def of(self, requests: list[Message], turn: str, optional: bool = True, send: Send | None = None) -> Total | None:
        """Of the replies to these. None where too few clients remain: nothing has then been revealed.

        `turn` is the same whenever the same terms are asked for again, as after a resume.
        """
        by_node = {message.metadata.dst_node_id: message for message in requests}
        current = self._dealt_among(by_node.keys(), self.quorum(len(requests)), optional)
        if not current.ring.may_unmask(current.dealt):
            return None
        ring, places = current.ring, {node: place for place, node in enumerate(current.nodes)}
        asked = [
            _with_keys(by_node[current.nodes[place]], current, place)
            for place in current.dealt
            if sum(other in current.dealt for other in ring.circle(place)) >= ring.shares_needed
        ]
        replies = send(asked) if send else self._exchange(asked, optional)
        uploads = {places[one.metadata.src_node_id]: Content.of(one).arrays[MASKED] for one in replies}
        if not ring.may_unmask(uploads):
            return None
        total = self._unmasked(current, uploads, turn, optional)
        if total is None:
            return None
        if (values := decoded(total))[-1] != len(uploads):
            raise RunError("The masks of a secure sum did not cancel: a client does not follow the protocol.")
        return Total(values[:-1], [node for node in self.link.clients if places.get(node) in uploads])

    def _dealt_among(self, nodes: Collection[int], quorum: int, optional: bool) -> _Sum:
        ready, self._next = self._next, None
        if ready and set(ready.nodes) == set(nodes) and len(ready.dealt) == len(nodes) and ready.ring.quorum == quorum:
            return ready
        strangers: dict[int, dict[str, Any]] = {node: {} for node in nodes if node not in self._channels}
        self._channels |= {node: one["key"] for node, one in self._ask(GREET, strangers, optional).items()}
        # Names are fixed before any reading is seen, and their hashes scatter the sites that fail together.
        known = sorted(self._channels.keys() & nodes, key=lambda node: _digest([self.link.clients[node]]))
        fresh = _Sum(known, Ring(len(known), quorum))
        if len(known) >= quorum:
            offers = {node: {"deal": self._offer(fresh, place)} for place, node in enumerate(known)}
            dealt = self._ask(DEAL, offers, optional)
            fresh.dealt = {place: dealt[node]["dealt"] for place, node in enumerate(known) if node in dealt}
            # One that has lost its disk has a new key.
            for node in set(known) - set(dealt):
                del self._channels[node]
        return fresh

    def _offer(self, to_come: _Sum, place: int) -> dict[str, Any]:
        holders = to_come.ring.circle(place) if to_come.ring.survives_dropouts else []
        channels = [self._channels.get(to_come.nodes[other]) for other in holders]
        return {"id": to_come.id, "ring": vars(to_come.ring), "place": place, "channels": channels}

    def _unmasked(self, current: _Sum, uploads: dict[int, np.ndarray], turn: str, optional: bool) -> np.ndarray | None:
        nodes, ring = current.nodes, current.ring
        following = _Sum(nodes, ring) if self.steady and len(uploads) == ring.size else None
        present = np.packbits([place in uploads for place in range(ring.size)]).tobytes().hex()
        who = _digest(sorted(self.link.clients[nodes[place]] for place in uploads))
        closing = {"id": current.id, "present": present, "turn": [turn, who]}
        requests = {
            nodes[place]: {"unmask": closing} | ({"deal": self._offer(following, place)} if following else {})
            for place in uploads
        }
        answers = self._ask(UNMASK, requests, optional)
        stayed = {place: answers[nodes[place]] for place in uploads if answers.get(nodes[place], {}).get("seed")}
        if len(stayed) < ring.quorum:
            return None
        if following:
            following.dealt, self._next = {place: one["dealt"] for place, one in stayed.items()}, following
        secrets = self._recovered(current, current.dealt.keys() - stayed.keys(), stayed.keys(), uploads, optional)
        if secrets is None:
            return None
        total = np.asarray(np.sum(list(uploads.values()), axis=0, dtype=np.uint64))
        for place, secret in (secrets | {place: as_bytes(one["seed"]) for place, one in stayed.items()}).items():
            if place in uploads:
                total -= masks.mask(secret, len(total))
            else:
                peers = {one: as_bytes(current.dealt[one]["key"]) for one in ring.circle(place) if one in uploads}
                total += masks.pair_masks(secret, place, peers, len(total))
        return total

    def _recovered(
        self, current: _Sum, gone: set[int], stayed: Collection[int], uploads: Collection[int], optional: bool
    ) -> dict[int, bytes] | None:
        """For each that is gone: its seed if it had uploaded, or else its key."""
        nodes, ring = current.nodes, current.ring
        needed = [place for place in gone if any(other in uploads for other in ring.circle(place))]
        boxes: dict[int, dict[str, list[str]]] = {}
        for place in needed:
            for holder, box in zip(ring.circle(place), current.dealt[place]["boxes"], strict=True):
                if holder in stayed:
                    boxes.setdefault(nodes[holder], {})[str(place)] = [self._channels[nodes[place]], box]
        requests = {node: {"reveal": {"id": current.id, "boxes": own}} for node, own in boxes.items()}
        answers, secrets = self._ask(REVEAL, requests, optional), {}
        for place in needed:
            held = [(rank, answers.get(nodes[holder])) for rank, holder in enumerate(ring.circle(place))]
            shares = [(rank, as_bytes(answer["shares"][str(place)])) for rank, answer in held if answer]
            if len(shares) < ring.shares_needed:
                return None
            secrets[place] = masks.recovered(dict(shares[: ring.shares_needed]))
        return secrets

    def _ask(self, message_type: str, own: Mapping[int, dict[str, Any]], optional: bool) -> dict[int, dict[str, Any]]:
        common = Content(facts=self.facts).to_records()
        requests = [Message(_with_config(common, facts), node, message_type) for node, facts in own.items()]
        replies = self._exchange(requests, optional) if requests else []
        return {reply.metadata.src_node_id: Content.of(reply).facts for reply in replies}

    def _exchange(self, requests: list[Message], optional: bool) -> list[Message]:
        return self.link.exchange(requests, optional=optional, deadline=self.deadline if optional else None)


def _with_config(records: RecordDict, own: Mapping[str, Any]) -> RecordDict:
    """The arrays stay one object for all clients."""
    added = {key: json.dumps(value, separators=(",", ":")) for key, value in own.items()}
    return RecordDict({**records, "config": ConfigRecord({**records.config_records["config"], **added})})


def _with_keys(request: Message, current: _Sum, place: int) -> Message:
    keys = [current.dealt.get(other, {}).get("key") for other in current.ring.circle(place)]
    records = _with_config(request.content, {SUM: {"id": current.id, "keys": keys}})
    return Message(records, request.metadata.dst_node_id, request.metadata.message_type)


def _digest(names: Iterable[str]) -> str:
    return hashlib.sha256(json.dumps(list(names)).encode()).hexdigest()[:32]
