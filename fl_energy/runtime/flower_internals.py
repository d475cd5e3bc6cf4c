"""Everything that relies on Flower's private API. tests/runtime holds it to its contract."""

from flwr.app import Context, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.supercore import telemetry
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["RUN_ID", "Run", "act_as_server", "node_context", "node_ids", "switch_off_telemetry"]

RUN_ID = 1

_FIRST_NODE_ID = SUPERLINK_NODE_ID + 1


def act_as_server() -> Context:
    """Outside Flower's own runtime, no Message can be built until the process has an identity."""
    TaskIdentity.task_id = 1
    TaskIdentity.run_id = RUN_ID
    TaskIdentity.node_id = SUPERLINK_NODE_ID
    return Context(RUN_ID, SUPERLINK_NODE_ID, node_config={}, state=RecordDict(), run_config={})


def node_ids(count: int) -> range:
    return range(_FIRST_NODE_ID, _FIRST_NODE_ID + count)


def node_context(node_id: int) -> Context:
    """As Flower's Simulation Runtime would give it."""
    node_config: dict[str, bool | float | int | str] = {"partition-id": node_id - _FIRST_NODE_ID}
    return Context(RUN_ID, node_id, node_config, state=RecordDict(), run_config={})


def switch_off_telemetry() -> None:
    # Flower reads its environment variable on import, which is long past.
    telemetry.FLWR_TELEMETRY_ENABLED = "0"
