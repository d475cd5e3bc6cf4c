"""A coordinator's hub: a SuperLink that serves the Fleet API alone, the nodes' line to it, and the commands' Grid.

`fleet_service` and `fleet_line` rely on Flower's private API. Nothing here imports torch or pandas.
"""

# The record by which a node knows a message as one of fl_energy's commands.
HEADER = "fl_energy"
# The longest that the hub holds a question to which there is no answer yet.
SECONDS_HELD = 10.0
# The shortest that Flower allows. A node is offline once it has been silent for twice as long.
HEARTBEAT = 10.0
