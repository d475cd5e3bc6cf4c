"""A client's answers within secure sums."""

import json
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.errors import DivergedError, Refusal
from fl_energy.federation.client.participant import Action, Participant, client_action
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.secure.fixed_point import OutOfRangeError
from fl_energy.federation.secure.ring import Ring
from fl_energy.federation.secure.summand import Summand
from fl_energy.federation.secure.sums import DEAL, GREET, MASKED, REVEAL, SUM, UNMASK
from fl_energy.training.networks.scheduling import Training

# From a request and its plain reply to the client's term of the sum.
AsTerm = Callable[[Content, Content], np.ndarray]


def summed_as(term: AsTerm) -> Callable[[Action], Callable[[Participant, Content], Training[Content]]]:
    """For a secure method, the action's reply leaves only under masks."""

    def decorate(action: Action) -> Callable[[Participant, Content], Training[Content]]:
        @wraps(action)
        def answer(participant: Participant, request: Content) -> Training[Content]:
            secure = request.task.method.federation.secure
            # Before the work, which under privacy has a price.
            if secure and (before := summand_of(participant).uploaded(_sum_of(request)["id"])) is not None:
                return Content({MASKED: before})
            work = action(participant, request)
            reply = work if isinstance(work, Content) else (yield from work)
            if not secure:
                return reply
            try:
                return masked(participant, request, term(request, participant.let_out(reply)))
            except OutOfRangeError as error:
                raise DivergedError(str(error)) from None

        return answer

    return decorate


def masked(participant: Participant, request: Content, values: np.ndarray) -> Content:
    asked = _sum_of(request)
    return Content({MASKED: summand_of(participant).upload(asked["id"], values, asked["keys"])})


def ring_of(participant: Participant, request: Content) -> Ring:
    return summand_of(participant).ring_of(_sum_of(request)["id"])


def summand_of(participant: Participant) -> Summand:
    return Summand(participant.paths.sum_secrets(participant.settings.name), durable=participant.settings.remote)


def _sum_of(request: Content) -> dict[str, Any]:
    if SUM not in request.facts:
        raise Refusal("This reply may leave a client only within a secure sum.")
    return dict(json.loads(request.facts[SUM]))


@client_action(GREET, Sends.KEYS)
def greet(participant: Participant, request: Content) -> Content:
    return Content(facts={"key": summand_of(participant).greet()})


@client_action(DEAL, Sends.KEYS)
def deal(participant: Participant, request: Content) -> Content:
    return Content(facts=_dealt(participant, summand_of(participant), request))


@client_action(UNMASK, Sends.KEYS)
def unmask(participant: Participant, request: Content) -> Content:
    asked, summand = json.loads(request.facts["unmask"]), summand_of(participant)
    present = np.flatnonzero(np.unpackbits(np.frombuffer(bytes.fromhex(asked["present"]), np.uint8))).tolist()
    # A study's trials have the same turns, and other terms.
    seed = summand.unmask(asked["id"], present, None if participant.settings.scratch else tuple(asked["turn"]))
    following = _dealt(participant, summand, request) if "deal" in request.facts else {}
    return Content(facts={"seed": seed} | following)


@client_action(REVEAL, Sends.KEYS)
def reveal(participant: Participant, request: Content) -> Content:
    asked = json.loads(request.facts["reveal"])
    boxes = {int(place): (channel, box) for place, (channel, box) in asked["boxes"].items()}
    return Content(facts={"shares": summand_of(participant).reveal(asked["id"], boxes)})


def _dealt(participant: Participant, summand: Summand, request: Content) -> dict[str, Any]:
    offer = json.loads(request.facts["deal"])
    ring = Ring(**offer["ring"])
    if participant.gate:
        participant.gate.permissions.check_group(ring.quorum)
    return {"dealt": summand.deal(offer["id"], ring, offer["place"], offer["channels"])}
