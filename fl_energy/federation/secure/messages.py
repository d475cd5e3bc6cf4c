"""The messages by which the masks of a secure sum are agreed on and taken off."""

from fl_energy.config.schemes import Sends
from fl_energy.federation.protocol.messages import Content, Facts, MessageType, SiteRequest
from fl_energy.federation.secure.ring import Ring

MASKED = "masked"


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
