"""Which of a hub's nodes take part, and as which clients."""

import logging
import time
from collections.abc import Collection
from contextlib import closing
from typing import cast

from flwr.serverapp import Grid

from fl_energy.config.experiment import Experiment
from fl_energy.config.schemes import Sends
from fl_energy.errors import InputError, RunError, listing, suggestion
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.link import NamingTheRun
from fl_energy.federation.protocol.messages import PROTOCOL, Content, MessageType, SiteRequest
from fl_energy.runs.record import RunRecord
from fl_energy.runtime.hub.folder import Hub, Member
from fl_energy.runtime.hub.hub_grid import HubGrid
from fl_energy.workflows.remote.far_sites import Failure, FarSites

log = logging.getLogger("fl_energy")
# In a node's ledger, in place of a run's id.
_ROLL_CALL = "rollcall"


class Present(Content):
    client: str
    sites: list[str]


ROLL = MessageType("query.roll", SiteRequest, Present, Sends.DESCRIPTION)


@answers(ROLL)
def say_present(participant: Participant, request: SiteRequest) -> Present:
    return Present(client=participant.settings.name, sites=list(participant.sites))


def with_members(record: RunRecord, but_for: Collection[str] = ()) -> RunRecord:
    return record.but(members=call_the_roll(record.config, but_for)) if record.config.cluster.hub else record


def call_the_roll(
    settings: Experiment, but_for: Collection[str] = (), notes: list[str] | None = None
) -> dict[str, str]:
    """By client: the id of its key. With `notes`, a node that cannot take part is noted there and passed over."""
    assert settings.cluster.hub is not None
    hub, excluded = Hub.at(settings.cluster.hub), {*settings.data.exclude}
    everyone = {one.id: one for one in hub.members()}
    asked = [key for key, one in everyone.items() if key not in but_for and not _is_among(excluded, one, hub)]
    told = _answers(settings, hub, asked, patient=notes is None)
    members: dict[str, str] = {}
    for key, answer in told.items():
        if isinstance(answer, Failure):
            if notes is None:
                cure = f"To go on without it, give --exclude {key}"
                kind = RunError if answer.unreachable else InputError
                raise kind(f"Node {everyone[key].name!r} cannot take part: {answer.reason} {cure}")
            notes.append(f"Node {everyone[key].name!r} cannot take part: {answer.reason}")
            continue
        hub.note(key, sites=answer.sites)
        if not excluded.issuperset(answer.sites) and members.setdefault(answer.client, key) != key:
            raise InputError(
                f"The nodes {members[answer.client]} and {key} both call themselves {answer.client!r}. Name the sites "
                "in each node's sites.csv."
            )
    if notes is not None:
        return members
    if unknown := sorted(excluded.difference(hub.names())):
        raise InputError(f"--exclude: there is no site {unknown[0]!r}. {suggestion(unknown[0], hub.names())}")
    if not members:
        left = "that the run lacks" if but_for else "that is not excluded" if excluded else "yet"
        raise InputError(f"{hub.root} has no node {left}. Add one with `fl-energy coordinator admit`.")
    return members


def _is_among(names: set[str], member: Member, hub: Hub) -> bool:
    """Several nodes may have one name, so that counts only until a node has named its sites."""
    return member.id in names or names.issuperset(hub.heard_of(member.id).get("sites") or [member.name])


def _answers(settings: Experiment, hub: Hub, keys: list[str], patient: bool) -> dict[str, Present | Failure]:
    request = SiteRequest(protocol=PROTOCOL, preparation=settings.preparation().with_data(exclude=[]))
    with closing(HubGrid(hub, wait := settings.cluster.wait)) as grid:
        names = {one.id: one.name for one in grid.members.values()}
        sites = FarSites(
            cast(Grid, NamingTheRun(cast(Grid, grid), _ROLL_CALL)), {node: one.id for node, one in grid.members.items()}
        )
        told, until = sites.ask(ROLL, dict.fromkeys(keys, request)), time.monotonic() + wait * patient

        def absent() -> list[str]:
            return [key for key, one in told.items() if isinstance(one, Failure) and one.unreachable]

        if absent() and wait and patient:
            log.warning("Waiting up to %g s (cluster.wait) for %s.", wait, listing(map(names.__getitem__, absent())))
        while absent() and time.monotonic() < until:
            time.sleep(1)
            told |= sites.ask(ROLL, dict.fromkeys(absent(), request))
    return dict(sorted(told.items()))
