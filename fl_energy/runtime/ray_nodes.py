"""Which of a Ray cluster's nodes run which clients."""

import time
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import ray

from fl_energy.errors import InputError, listing
from fl_energy.runtime import Placement

_NODE_ID = "ray.io/node-id"
# A node that has only just been started may still be on its way.
_SECONDS_FOR_LABELS = 5


@dataclass(frozen=True)
class Seat:
    """A process of clients, on any node whose label `key` has one of `values`."""

    key: str
    values: tuple[str, ...]
    clients: list[int]

    def selector(self) -> dict[str, str]:
        return {self.key: f"in({','.join(self.values)})"}

    def nodes(self) -> list[dict[str, Any]]:
        return [node for node in _living_nodes() if node["Labels"].get(self.key) in self.values]


def plan_seats(placement: Placement) -> list[Seat]:
    room = {node["NodeID"]: _room_on(node, placement) for node in _living_nodes()}
    free = [client for client, label in enumerate(placement.labels) if label is None]
    by_label: dict[str, list[int]] = {}
    for client, label in enumerate(placement.labels):
        if label:
            by_label.setdefault(label, []).append(client)

    seats = []
    homes = {label: _node_labelled(label, placement) for label in by_label}
    for node_id in dict.fromkeys(node["NodeID"] for node in homes.values()):
        labels = [label for label, node in homes.items() if node["NodeID"] == node_id]
        node, clients = homes[labels[0]], sorted(chain.from_iterable(map(by_label.__getitem__, labels)))
        if not _room_on(node, placement):
            raise InputError(f"The node labelled {labels[0]} is too small: {_too_small(placement)}")
        count = min(len(clients), max(_room_on(node, placement) - bool(free), 1))
        room[node_id] = _room_on(node, placement) - count
        key, value = labels[0].split("=")
        seats += [Seat(key, (value,), clients[start::count]) for start in range(count)]
    if free:
        usable = _nodes_for_free_clients([node_id for node_id, count in room.items() if count], placement)
        count = min(len(free), sum(map(room.__getitem__, usable)))
        seats += [Seat(_NODE_ID, tuple(usable), free[start::count]) for start in range(count)]
    return seats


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
    while len(found := Seat(key, (value,), []).nodes()) != 1 and time.monotonic() < until:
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
        raise InputError(f"No node has room for the clients: {_too_small(placement)}")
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
