"""Who masks with whom in a secure sum (Bell et al., 2020), and the messages by which they agree on it."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from fl_energy.config.schemes import Sends
from fl_energy.federation.protocol.messages import Content, Facts, MessageType, SiteRequest

MASKED = "masked"
_ALL_PAIRS_UP_TO = 32


@dataclass(frozen=True)
class Ring:
    """Clients have places from 0, in an order that does not depend on their readings."""

    size: int
    # The fewest terms that may be summed.
    quorum: int

    @property
    def _reach(self) -> int:
        return self.size if self.size <= _ALL_PAIRS_UP_TO else 2 * math.ceil(math.log2(self.size))

    def circle(self, place: int) -> list[int]:
        """A client and its peers. Each of them holds a share of its secrets."""
        if self.size <= _ALL_PAIRS_UP_TO:
            return list(range(self.size))
        return [other % self.size for other in range(place - self._reach, place + self._reach + 1)]

    @property
    def survives_dropouts(self) -> bool:
        """Where all must remain, nothing is ever recovered, and so no shares are dealt."""
        return self.quorum < self.size

    @property
    def shares_needed(self) -> int:
        """In a large ring, half of those that a circle can expect to have left at the quorum."""
        if self.size <= _ALL_PAIRS_UP_TO:
            return self.quorum
        return math.ceil((2 * self._reach + 1) * self.quorum / self.size / 2)

    def may_unmask(self, present: Collection[int]) -> bool:
        """Two wide gaps would cut the ring into parts, whose sums could be read one by one."""
        places = sorted(present)
        if len(places) < self.quorum:
            return False
        steps = (later - one for one, later in zip(places, [*places[1:], places[0] + self.size], strict=True))
        return sum(step > self._reach for step in steps) < 2


def box_address(sum_id: str, sender: int, holder: int) -> str:
    return f"{sum_id} {sender} {holder}"


class Place(Facts):
    """A client's place in a sum to come, and the public keys of those who will hold its shares."""

    id: str
    ring: Ring
    place: int
    channels: list[str | None]


class Dealt(Facts):
    key: str
    # A sealed share for each of the client's circle.
    boxes: list[str]


class DealRequest(SiteRequest):
    deal: Place | None = None


class UnmaskRequest(DealRequest):
    """The next sum's secrets are dealt with it."""

    id: str
    # A bit for each place.
    present: str
    turn: tuple[str, str]


class RevealRequest(SiteRequest):
    id: str
    # By the place of a client that is gone: its public key, and its box for this one.
    boxes: dict[int, tuple[str, str]]


class Keys(Content):
    channel: str = ""
    dealt: Dealt | None = None
    seed: str | None = None
    shares: dict[int, str] = {}


GREET = MessageType("query.sum_greet", SiteRequest, Keys, Sends.KEYS)
DEAL = MessageType("query.sum_deal", DealRequest, Keys, Sends.KEYS)
UNMASK = MessageType("query.sum_unmask", UnmaskRequest, Keys, Sends.KEYS)
REVEAL = MessageType("query.sum_reveal", RevealRequest, Keys, Sends.KEYS)
