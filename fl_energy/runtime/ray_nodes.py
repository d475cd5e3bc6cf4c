"""Which of a Ray cluster's nodes run which clients."""

import logging
import time
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import ray

from fl_energy.errors import InputError, listing
from fl_energy.runtime import Placement

log = logging.getLogger("fl_energy")

_NODE_ID = "ray.io/node-id"
# A node that has only just been started may still be on its way.
_SECONDS_FOR_LABELS = 5
# Workers that are started together join one by one.
_SECONDS_FOR_THE_NEXT = 5


@dataclass(frozen=True)
class ActorSlot:
    """A process of clients, on any node whose label `key` has one of `values`."""

    key: str
    values: tuple[str, ...]
    clients: list[int]

    @property
    def may_move(self) -> bool:
        return len(self.values) > 1

    def selector(self) -> dict[str, str]:
        return {self.key: f"in({','.join(self.values)})"}

    def nodes(self) -> list[dict[str, Any]]:
        return [node for node in _living_nodes() if node["Labels"].get(self.key) in self.values]


def await_workers(placement: Placement) -> int:
    """On a cluster without room: ask for a process per client, and wait. Returns how many the cluster has room for."""
    cluster = placement.cluster

    def room() -> int:
        return sum(_room_on(node, placement) for node in _living_nodes() if node["Resources"].get("CPU"))

    # Embedded Ray never grows. One without CPUs is a cluster that the calling program has joined.
    may_grow = cluster.address or not ray.cluster_resources().get("CPU")
    if room() or not (may_grow and cluster.wait):
        return room()
    log.warning("No node of the cluster has room yet. Waiting up to %g s (cluster.wait) for workers.", cluster.wait)
    selectors = [dict([label.split("=")]) if label else {} for label in placement.labels]
    homes = [ActorSlot(key, (value,), []) for selector in selectors for key, value in selector.items()]
    # An autoscaler answers tasks that wait. Unlike request_resources, they end with us and replace nobody's request.
    idle = ray.remote(num_cpus=cluster.cpus or 0.01, num_gpus=cluster.gpus, max_retries=0)(lambda: None)
    demand = [idle.options(label_selector=selector).remote() for selector in selectors]
    until, found, grew = time.monotonic() + cluster.wait, 0, 0.0
    try:
        while (now := time.monotonic()) < until:
            if (latest := room()) > found:
                found, grew = latest, now
            settled = found >= len(demand) or now > grew + _SECONDS_FOR_THE_NEXT
            if found and settled and all(home.nodes() for home in homes):
                break
            time.sleep(0.25)
    finally:
        for task in demand:
            ray.cancel(task)
    return room()


def waiting_advice(placement: Placement) -> str:
    return " Or start a worker; if they are slow to come, raise cluster.wait." * bool(placement.cluster.address)


def plan_slots(placement: Placement) -> list[ActorSlot]:
    await_workers(placement)
    room = {node["NodeID"]: _room_on(node, placement) for node in _living_nodes()}
    free = [client for client, label in enumerate(placement.labels) if label is None]
    by_label: dict[str, list[int]] = {}
    for client, label in enumerate(placement.labels):
        if label:
            by_label.setdefault(label, []).append(client)

    slots = []
    for label in list(by_label) if placement.tolerant else ():
        key, value = label.split("=")
        if not (slot := ActorSlot(key, (value,), by_label[label])).nodes():
            # Its messages fail one by one.
            slots.append(slot)
            del by_label[label]
    homes = {label: _node_labelled(label, placement) for label in by_label}
    for node_id in dict.fromkeys(node["NodeID"] for node in homes.values()):
        labels = [label for label, node in homes.items() if node["NodeID"] == node_id]
        node, clients = homes[labels[0]], sorted(chain.from_iterable(map(by_label.__getitem__, labels)))
        if not _room_on(node, placement):
            raise InputError(f"The node labelled {labels[0]} is too small: {_too_small(placement)}")
        count = min(len(clients), max(_room_on(node, placement) - bool(free), 1))
        room[node_id] = _room_on(node, placement) - count
        key, value = labels[0].split("=")
        slots += [ActorSlot(key, (value,), clients[start::count]) for start in range(count)]
    if free:
        usable = _nodes_for_free_clients([node_id for node_id, count in room.items() if count], placement)
        count = min(len(free), sum(map(room.__getitem__, usable)))
        slots += [ActorSlot(_NODE_ID, tuple(usable), free[start::count]) for start in range(count)]
    return slots


def _living_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def _room_on(node: dict[str, Any], placement: Placement) -> int:
    wanted = {"CPU": placement.cluster.cpus, "GPU": placement.cluster.gpus}
    fits = [int(node["Resources"].get(name, 0) / amount + 1e-9) for name, amount in wanted.items() if amount]
    return min(fits, default=1)


def _too_small(placement: Placement) -> str:
    cluster = placement.cluster
    return f"each process takes {cluster.cpus:g} CPUs and {cluster.gpus:g} GPUs. Lower cluster.cpus or cluster.gpus."


def _node_labelled(label: str, placement: Placement) -> dict[str, Any]:
    key, value = label.split("=")
    until = time.monotonic() + min(placement.cluster.wait, _SECONDS_FOR_LABELS)
    while len(found := ActorSlot(key, (value,), []).nodes()) != 1 and time.monotonic() < until:
        time.sleep(0.5)
    if len(found) > 1:
        raise InputError(f"{len(found)} nodes are labelled {label}, and a site lives on one. Give each its own label.")
    if not found:
        known = sorted(f"{key}={node['Labels'][key]}" for node in _living_nodes() if key in node["Labels"])
        raise InputError(
            f"No node is labelled {label}; the cluster has {listing(known) or 'no such labels'}. "
            f"Start one with `ray start --labels {label}`, or correct the node column of sites.csv."
        )
    return found[0]


def _nodes_for_free_clients(node_ids: list[str], placement: Placement) -> list[str]:
    if not node_ids:
        raise InputError(f"No node has room for the clients: {_too_small(placement)}{waiting_advice(placement)}")
    if not placement.shared_paths:
        return node_ids

    # Defined here so that it travels whole, and no node has to import this package to answer.
    @ray.remote(num_cpus=0)
    def look(paths: list[str]) -> list[str]:
        return [path for path in paths if not Path(path).exists()]

    paths = list(map(str, placement.shared_paths))
    lacking = ray.get([look.options(label_selector={_NODE_ID: node_id}).remote(paths) for node_id in node_ids])
    if all(lacking):
        raise InputError(
            f"No node with a free CPU sees both the readings and the run folder: one lacks {lacking[0][0]}. "
            "Put them on a shared disk, or pin each site to its node with a node column in sites.csv."
        )
    return [node_id for node_id, lacks in zip(node_ids, lacking, strict=True) if not lacks]
