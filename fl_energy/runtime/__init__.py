"""Where ClientApps run. Every runtime takes the same two Flower apps."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from fl_energy.config.federation_settings import ClusterSettings

# Looking after a job should not wait for Lightning to load.
if TYPE_CHECKING:
    from flwr.serverapp import ServerApp

    from fl_energy.federation.client.client_app import Clients


@dataclass(frozen=True)
class Placement:
    # For each client: the label of the node that it must run on, if any.
    labels: list[str | None]
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    # What a cluster's node must see to run the clients without a label.
    shared_paths: list[Path] = field(default_factory=list)
    # Whether the work goes on without a client whose node is gone.
    tolerant: bool = False

    def cpus_here(self) -> int:
        """For embedded Ray, which starts a process for every CPU that it is given."""
        return min(math.ceil(len(self.labels) * self.cluster.cpus), usable_cpus())


def usable_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


Runtime = Callable[["ServerApp", "Clients", Placement], None]

# Modules by name, so that a run imports only the runtime it uses.
RUNTIMES = {"inline": "inline", "ray": "ray_actors", "flower": "flower_simulation"}


def run_apps(runtime: str, server_app: "ServerApp", client_app: "Clients", placement: Placement) -> None:
    run: Runtime = import_module(f"{__name__}.{RUNTIMES[runtime]}").run
    with flower_quiet():
        run(server_app, client_app, placement)


@contextmanager
def flower_quiet() -> Iterator[None]:
    """Flower logs every round. The progress bars already show them, and failures come back as errors."""
    flower_log = logging.getLogger("flwr")
    level = flower_log.level
    flower_log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        flower_log.setLevel(level)
