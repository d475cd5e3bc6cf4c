"""The coordinator and the node. Flower apps for a stock SuperLink find the two apps' names here too."""

from typing import TYPE_CHECKING, Any

from fl_energy.runtime.superlink.relay import Relay

if TYPE_CHECKING:
    from fl_energy.workflows.deploy import server_app

__all__ = ["client_app", "server_app"]

client_app = Relay("fl_energy.workflows.node_worker")


def __getattr__(name: str) -> Any:
    """A node imports this module for every message, so the server's side waits until it is asked for."""
    if name != "server_app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fl_energy.workflows.deploy import server_app

    return server_app
