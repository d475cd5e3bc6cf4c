"""Reaching sites on their own machines, where one site's trouble must not stop the others."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from flwr.serverapp import Grid

from fl_energy.config.experiment import Experiment
from fl_energy.config.federation_settings import ClusterSettings
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.discovery import chosen_sites
from fl_energy.errors import InputError, listing
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.protocol.link import NamingTheRun, messages_of
from fl_energy.federation.protocol.messages import MESSAGE_GONE, REPLY_GONE, UNREACHABLE, MessageType, ReplyT, RequestT
from fl_energy.runs.paths import RunPaths
from fl_energy.runtime.hub.folder import Hub
from fl_energy.runtime.hub.hub_grid import HubGrid
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.placement import place_clients

NOT_BOTH = "With --federation each node has its own files. Drop the data, or --federation."


@dataclass(frozen=True)
class Failure:
    reason: str
    unreachable: bool = False


@dataclass(frozen=True)
class FarSites:
    grid: Grid
    # By node id.
    clients: dict[int, str]
    hub: HubGrid | None = None

    def ask(
        self,
        kind: MessageType[RequestT, ReplyT],
        requests: Mapping[str, RequestT],
        deadline: float | None = None,
    ) -> dict[str, ReplyT | Failure]:
        """By client. A message that is lost is sent once more."""
        waiting = {node: requests[name] for node, name in self.clients.items() if name in requests}
        answers: dict[int, ReplyT | Failure] = dict.fromkeys(waiting, Failure("it did not answer in time.", True))
        for _ in range(2):
            messages, lost = messages_of(kind, waiting), dict[int, RequestT]()
            for message in messages if deadline else ():
                # Or a node that is late would go on to answer what nobody waits for.
                message.metadata.created_at, message.metadata.ttl = time.time(), cast(float, deadline)
            for reply in self.grid.send_and_receive(messages, timeout=deadline) if messages else ():
                if (node := reply.metadata.src_node_id) not in waiting:
                    continue
                if reply.has_error():
                    is_lost = reply.error.code in (MESSAGE_GONE, REPLY_GONE)
                    answers[node] = Failure(str(reply.error.reason), is_lost or reply.error.code == UNREACHABLE)
                    lost |= {node: waiting[node]} if is_lost else {}
                    continue
                try:
                    answers[node] = kind.reply.of(reply)
                except (ValueError, KeyError, TypeError):
                    answers[node] = Failure("its reply is malformed.")
            waiting = lost
        return {self.clients[node]: answer for node, answer in answers.items()}

    def note(self, client: str, trouble: str | None = None, **facts: object) -> None:
        """For `coordinator status`."""
        for node, name in self.clients.items():
            if self.hub and name == client and trouble:
                self.hub.hub.note_trouble(self.hub.members[node].id, trouble)
            if self.hub and name == client and facts:
                self.hub.hub.note(self.hub.members[node].id, **facts)


def grid_of_members(cluster: ClusterSettings, members: Mapping[str, str], readings: str) -> HubGrid:
    """`members` are the ids of keys, by client."""
    grid = _of_those_admitted(cluster, members, readings)
    if gone := sorted(members.keys() - grid.clients.values()):
        grid.close()
        raise InputError(f"{listing(gone)} left the federation since the run began. Admit it again, or start anew.")
    return grid


def _of_those_admitted(cluster: ClusterSettings, members: Mapping[str, str], readings: str) -> HubGrid:
    assert cluster.hub is not None
    grid = HubGrid(Hub.at(cluster.hub), cluster.wait, readings)
    grid.narrow_to(members)
    return grid


def whereabouts(run: Run, federation: str | Path | None, address: str | None) -> Experiment:
    """The run's settings, with the hub or the cluster at which its sites are now."""
    stored, cluster = run.first_seed.stored, run.config.cluster
    if federation and address:
        raise InputError("Both --federation and --address are given. Keep one.")
    if not stored.far_sites:
        drop = " Drop --federation." if federation else " Drop --address." if address else ""
        raise InputError(f"The sites of {run.path} are on this machine. Give their readings with --data.{drop}")
    if stored.members and not address:
        return run.config.but(cluster=cluster.but(hub=Hub.at(federation or cluster.hub or "").root))
    if stored.members or federation or run.config.data.path is None:
        how = "--federation" if stored.members else "--address" if run.config.data.path else "`flwr run`"
        raise InputError(f"The sites of {run.path} are reached by {how} alone.")
    return run.config.at_address(address or cluster.address).but(runtime="ray")


@contextmanager
def far_sites(
    settings: Experiment,
    run_id: str,
    members: Mapping[str, str],
    readings: str = "",
    plugins: Parcel | None = None,
    sites: list[Site] | None = None,
) -> Iterator[FarSites]:
    """The `members` that are still admitted, or the pinned `sites`: by default those of the settings."""
    if settings.cluster.hub:
        with closing(_of_those_admitted(settings.cluster, members, readings)) as grid:
            yield FarSites(cast(Grid, NamingTheRun(cast(Grid, grid), run_id)), grid.clients, grid)
        return
    # A node imports this module, and has no use for Ray.
    from fl_energy.runtime.embedded_ray import ray_at
    from fl_energy.runtime.ray_actors import actor_grid

    pinned = [site for site in sites or chosen_sites(settings.data) if site.node]
    if not pinned:
        raise InputError(f"{settings.data.path} pins no site to a node. Restore its node column.")
    clients, placement = place_clients(settings, {run_id: RunPaths(Path())}, pinned)
    app = build_client_app(clients, plugins or Parcel.of([]))
    with ray_at(settings.cluster.address), actor_grid(app, replace(placement, tolerant=True)) as actors:
        names = dict(zip(actors.get_node_ids(), (one.name for one in clients[run_id]), strict=True))
        yield FarSites(cast(Grid, NamingTheRun(actors, run_id)), names)
