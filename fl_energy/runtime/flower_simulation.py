"""Flower's own Simulation Runtime on its Ray backend: slower, and the reference for the other two."""

import threading
import time
from collections.abc import Iterable
from unittest import mock

import flwr.simulation
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from fl_energy.errors import InputError, RunError
from fl_energy.runtime import Placement
from fl_energy.runtime.embedded_ray import embedded_ray
from fl_energy.runtime.flower_internals import switch_off_telemetry


def run(server_app: ServerApp, client_app: ClientApp, placement: Placement) -> None:
    # It is deprecated, but its successor `flwr run` takes only packaged apps, and needs a SuperLink.
    run_simulation = getattr(flwr.simulation, "run_simulation", None)
    if run_simulation is None:
        raise InputError(
            f"Flower {flwr.__version__} has no run_simulation, on which the runtime 'flower' rests. "
            "Give --runtime ray, or install the Flower that fl_energy requires."
        )
    clients = len(placement.labels)
    ended = threading.Event()
    failures: list[Exception] = []
    supervised = ServerApp()

    @supervised.main()
    def main(grid: Grid, context: Context) -> None:
        # Flower runs this in a thread of its own, which would poll for ever once Ctrl-C has ended the clients.
        pull = grid.pull_messages

        def pull_unless_ended(message_ids: Iterable[str]) -> Iterable[Message]:
            if ended.is_set():
                raise RunError("Flower's Simulation Runtime has ended.")
            return pull(message_ids)

        # The thread also starts before the nodes are registered.
        while len(list(grid.get_node_ids())) < clients and not ended.is_set():
            time.sleep(0.05)
        try:
            with mock.patch.object(grid, "pull_messages", pull_unless_ended):
                server_app(grid, context)
        except Exception as error:
            failures.append(error)

    switch_off_telemetry()
    # Flower joins a Ray that is already running, so this one's privacy settings hold.
    with embedded_ray(placement.cpus_here()):
        try:
            backend = {"client_resources": {"num_cpus": placement.cluster.cpus, "num_gpus": placement.cluster.gpus}}
            run_simulation(supervised, client_app, num_supernodes=clients, backend_config=backend)
        finally:
            ended.set()
    if failures:
        raise failures[0]
