"""Where ClientApps run. Every runtime takes the same two Flower apps."""

import logging
from collections.abc import Callable
from importlib import import_module

from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

Runtime = Callable[[ServerApp, ClientApp, int], None]

# Modules by name, so that a run imports only the runtime it uses.
RUNTIMES = {"inline": "inline", "ray": "ray_actors", "flower": "flower_simulation"}


def run_apps(runtime: str, server_app: ServerApp, client_app: ClientApp, clients: int) -> None:
    run: Runtime = import_module(f"{__name__}.{RUNTIMES[runtime]}").run
    # Flower logs every round. The progress bars already show them, and failures come back as errors.
    flower_log = logging.getLogger("flwr")
    level = flower_log.level
    flower_log.setLevel(logging.CRITICAL)
    try:
        run(server_app, client_app, clients)
    finally:
        flower_log.setLevel(level)
