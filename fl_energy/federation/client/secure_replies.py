"""A client's answers within secure sums."""

from collections.abc import Callable

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.errors import DivergedError, Refusal
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, MessageType, Request, SiteRequest, Summable, TaskRequest
from fl_energy.federation.secure import handshake
from fl_energy.federation.secure.fixed_point import OutOfRangeError
from fl_energy.training.networks.scheduling import Training

_ALWAYS_MASKED = (Sends.COUNTS, Sends.FOR_NEIGHBOURS, Sends.FOR_TOTAL)
# All that a secure method may send in the clear. Only a client that was started for a pooled yardstick sends readings.
_IN_THE_CLEAR = (Sends.NOTHING, Sends.DESCRIPTION, Sends.SCORES, Sends.READINGS)


def masked_where_due(
    participant: Participant, kind: MessageType, request: Request, work: Callable[[], Training[Content]]
) -> Training[Content]:
    """Every reply passes here, so no action can forget its masks."""
    secure = isinstance(request, TaskRequest) and request.task.method.federation.secure
    if kind.sends not in _ALWAYS_MASKED and (kind.sends in _IN_THE_CLEAR or not secure):
        return (yield from work())
    if request.sum is None or not issubclass(kind.reply, Summable):
        raise Refusal(f"The reply to {kind.name} may leave a client only within a secure sum.")
    # Before the work, which under privacy has a price.
    summand, given = participant.summand(), request.sum
    if (before := summand.uploaded(given.id, given.number)) is not None:
        return Content(arrays={handshake.MASKED: before})
    if not summand.takes_turn(_binding(participant, given.turn)):
        return Content()
    reply = yield from work()
    assert isinstance(reply, Summable)
    try:
        upload = summand.upload(given.id, given.number, reply.as_term(request), given.keys)
    except OutOfRangeError as error:
        raise DivergedError(str(error)) from None
    return Content(arrays={handshake.MASKED: upload})


@answers(handshake.GREET)
def greet(participant: Participant, request: SiteRequest) -> handshake.Keys:
    return handshake.Keys(channel=participant.summand().greet())


@answers(handshake.DEAL)
def deal(participant: Participant, request: handshake.DealRequest) -> handshake.Keys:
    return handshake.Keys(dealt=_dealt(participant, request))


def _dealt(participant: Participant, request: handshake.DealRequest) -> handshake.Dealt | None:
    if (given := request.deal) and participant.gate:
        participant.gate.permissions.check_group(given.ring.quorum)
    return participant.summand().deal(given.id, given.ring, given.place, given.channels) if given else None


@answers(handshake.UNMASK)
def unmask(participant: Participant, request: handshake.UnmaskRequest) -> handshake.Keys:
    present = np.flatnonzero(np.unpackbits(np.frombuffer(bytes.fromhex(request.present), np.uint8))).tolist()
    seed = participant.summand().unmask(request.id, present, _binding(participant, request.turn))
    return handshake.Keys(seed=seed, dealt=_dealt(participant, request))


def _binding(participant: Participant, turn: tuple[str, str] | None) -> tuple[str, str] | None:
    """A study's trials have the same turns, and other terms."""
    return None if participant.settings.scratch else turn


@answers(handshake.REVEAL)
def reveal(participant: Participant, request: handshake.RevealRequest) -> handshake.Keys:
    return handshake.Keys(shares=participant.summand().reveal(request.id, request.boxes))
