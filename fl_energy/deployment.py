"""Where Flower apps find the two apps. docs/cluster.md says how to run them."""

from fl_energy.workflows.deploy import client_app, server_app

__all__ = ["client_app", "server_app"]
