"""Everything that relies on Flower's private API. tests/runtime holds it to its contract."""

from collections.abc import Callable
from types import SimpleNamespace

from flwr.app import Context, Message, RecordDict
from flwr.common import serde
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.proto import message_pb2
from flwr.serverapp import Grid
from flwr.supercore import telemetry
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["ErrorCode", "Run"]

RUN_ID = 1

_FIRST_NODE_ID = SUPERLINK_NODE_ID + 1
# A SuperNode sleeps so long when it has no message, and less while it waits for a reply.
_IDLE_SLEEP = 3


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


def message_bytes(message: Message) -> bytes:
    return serde.message_to_proto(message).SerializeToString()


def message_from(data: bytes) -> Message:
    return serde.message_from_proto(message_pb2.Message.FromString(data))


def context_bytes(context: Context) -> bytes:
    return serde.context_to_proto(context).SerializeToString()


def context_from(data: bytes) -> Context:
    return serde.context_from_proto(message_pb2.Context.FromString(data))


def is_of_superlink(grid: Grid) -> bool:
    from flwr.superlink.grid import HttpGrid

    return isinstance(grid, HttpGrid)


def run_supernode(pause_for_message: Callable[[], None], pause_for_reply: Callable[[], None]) -> None:
    """Flower's own command, with this process's arguments. It has no setting for its pauses."""
    from flwr.supernode import cli, start_client_internal

    def sleep(seconds: float) -> None:
        (pause_for_message if seconds == _IDLE_SLEEP else pause_for_reply)()

    vars(start_client_internal)["time"] = SimpleNamespace(sleep=sleep)
    cli.flower_supernode()
