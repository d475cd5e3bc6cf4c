"""`ray start` for the scripts in cluster/, without the processes that Ray has no flag to leave out."""

import sys
from contextlib import ExitStack
from unittest import mock

from ray._private.node import Node
from ray.scripts.scripts import start

if __name__ == "__main__":
    with ExitStack() as stack:
        # Nothing here uses Ray Client. Under load its server gives up starting, and --block then ends the node.
        stack.enter_context(mock.patch.object(Node, "start_ray_client_server"))
        if "--include-dashboard=false" in sys.argv:
            # The process would start all the same, and ask the cloud metadata addresses where it runs.
            stack.enter_context(mock.patch.object(Node, "start_api_server"))
        start(prog_name="ray start")
