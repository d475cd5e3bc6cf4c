"""Between our rounds and a Flower strategy."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, cast

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from fl_energy.config.plugins import blaming
from fl_energy.config.registry import STRATEGIES, Registered
from fl_energy.errors import InputError
from fl_energy.federation.aggregation.defences import ROBUST
from fl_energy.federation.aggregation.strategies import build_strategy
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.records import from_array_record, to_array_record
from fl_energy.federation.protocol.updates import RoundRequest, Update
from fl_energy.journal import OF_STRATEGY, note
from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.networks.network import VECTOR, buffers_in, same_arrays
from fl_energy.seeding import derive_seed, seeded_globally
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.stored_state import restored, stored
from fl_energy.training.task import Task

_FOR_MORE = "A strategy deals in whole models; to keep layers at the sites or send more, write an fl_energy.Algorithm"
_SECONDS_WAITING_FOR_NODES = 3
# Flower keeps lower ids for itself.
_FIRST_STEADY_ID = 2


@dataclass(frozen=True)
class _Cohort:
    """All that a strategy sees of the grid."""

    node_ids: list[int]
    _looks: list[float] = field(default_factory=list)

    def get_node_ids(self) -> list[int]:
        self._looks.append(time.monotonic())
        if len(self._looks) > 3 and self._looks[-1] - self._looks[0] > _SECONDS_WAITING_FOR_NODES:
            raise ValueError(f"it waits for more nodes than the {len(self.node_ids)} of a round")
        return self.node_ids


class Aggregator:
    """Hands the strategy the messages as they travel, with all weights in one array."""

    def __init__(self, entry: Registered, task: Task) -> None:
        self.entry, self._task = entry, task
        self.strategy, self._fresh = (build_strategy(entry, task.method) for _ in range(2))
        if self.strategy is self._fresh:
            raise InputError(f"The {entry} returns the same object every time. Build it within the function.")

    def requests(self, request: RoundRequest, cohort: list[int]) -> list[Message]:
        records = request.to_records()
        arrays, config = records.array_records["arrays"], records.config_records["config"]
        return list(self.strategy.configure_train(request.round, arrays, config, cast(Grid, _Cohort(cohort))))

    def merge(
        self, number: int, shared: Arrays, replies: Sequence[Message], answered: int = 0
    ) -> tuple[Arrays | None, float]:
        """The new weights, unless the strategy declines the round, and the clients' mean loss.

        One reply may stand for the mean of all that have `answered`.
        """
        merged, metrics = self.strategy.aggregate_train(number, replies)
        assert merged is not None and metrics is not None
        # FedAdam hands back float64, which would double the bytes.
        return {VECTOR: merged[VECTOR].numpy().astype(np.float32)}, cast(float, metrics["loss"])

    def snapshot(self) -> Snapshot:
        return stored(self.strategy, self._fresh)

    def restore(self, snapshot: Snapshot) -> None:
        restored(snapshot, self.strategy)


class NamedAggregator(Aggregator):
    """Hands it what a stock Flower app would: each layer under its name, and node ids that last over a resume."""

    def __init__(self, entry: Registered, task: Task, nodes: Sequence[int]) -> None:
        super().__init__(entry, task)
        self._steady_id = {node: place for place, node in enumerate(nodes, _FIRST_STEADY_ID)}
        self.unread_config: set[str] = set()

    def requests(self, request: RoundRequest, cohort: list[int]) -> list[Message]:
        number, shared, nodes = request.round, request.arrays, {self._steady_id[node]: node for node in cohort}
        with self._guarded("configure_train", number):
            grid = cast(Grid, _Cohort(list(nodes)))
            given = list(self.strategy.configure_train(number, self._by_name(shared), ConfigRecord(), grid))
            distinct = {id(message.content): message.content for message in given}
            contents = {key: self._for_clients(content, request) for key, content in distinct.items()}
            asked = {message.metadata.dst_node_id: contents[id(message.content)] for message in given}
            if not asked or len(asked) < len(given) or not asked.keys() <= nodes.keys():
                raise ValueError("it must send one message each to some of the grid's nodes")
            if self._task.method.privacy.on and len(asked) < len(nodes):
                raise ValueError("privacy is accounted for all of a round's clients; sample by federation.fraction")
        return [Message(content, nodes[steady], "train") for steady, content in asked.items()]

    def merge(
        self, number: int, shared: Arrays, replies: Sequence[Message], answered: int = 0
    ) -> tuple[Arrays | None, float]:
        updates = [Update.of(reply) for reply in replies]
        counts = [update.numbers[WEIGHT] for update in updates]
        loss = fmean([update.numbers["loss"] for update in updates], counts)
        with self._guarded("aggregate_train", number):
            record, metrics = self.strategy.aggregate_train(number, list(map(self._as_stock_reply, replies, updates)))
            note(_own_metrics(metrics or {}), OF_STRATEGY)
            if record is None:
                return None, loss
            merged = self._as_state(record, shared)
        statistics = _statistics_in(shared)
        for name in buffers_in(shared):
            values = np.stack([update.arrays[name] for update in updates])
            merged[name] = merged_buffer(values, counts, merged[name] if name in statistics else None)
        return merged, loss

    @contextmanager
    def _guarded(self, call: str, number: int) -> Iterator[None]:
        seed = derive_seed(self._task.seed, call, number)
        with (
            blaming(f"{self._task.method.label}: the {self.entry} fails in {call}"),
            seeded_globally(seed),
            seeded_torch(seed),
        ):
            yield

    def _by_name(self, state: Arrays) -> ArrayRecord:
        layers = self._task.network.by_name(torch.tensor(state[VECTOR]))
        return to_array_record({name: layer.numpy() for name, layer in layers.items()} | _statistics_in(state))

    def _as_state(self, record: ArrayRecord, shared: Arrays) -> Arrays:
        arrays, network = from_array_record(record), self._task.network
        shapes = {name: tuple(parameter.shape) for name, parameter in network.ordered.items()}
        statistics = _statistics_in(shared)
        for name, shape in (shapes | {name: buffer.shape for name, buffer in statistics.items()}).items():
            if name not in arrays or arrays[name].shape != shape:
                raise ValueError(f"its arrays have no {name!r} of the shape {list(shape)}. {_FOR_MORE}")
        vector = np.concatenate([arrays[name].ravel() for name in shapes]).astype(np.float32)
        return shared | {VECTOR: vector} | {name: arrays[name].astype(one.dtype) for name, one in statistics.items()}

    def _for_clients(self, content: RecordDict, request: RoundRequest) -> RecordDict:
        if len(content.array_records) != 1:
            raise ValueError(
                f"a message must hold one ArrayRecord, and this has {len(content.array_records)}. {_FOR_MORE}"
            )
        (arrays,), shared = content.array_records.values(), request.arrays
        state = self._as_state(arrays, shared)
        if (self._task.method.privacy.on or self._task.method.federation.secure) and not same_arrays(state, shared):
            raise ValueError("under privacy or secure sums, every client must be sent the shared weights as they are")
        config = {key: value for record in content.config_records.values() for key, value in record.items()}
        self.unread_config |= config.keys() - {"server-round", "proximal-mu"}
        return request.model_copy(update={"arrays": state, "proximal_mu": config.get("proximal-mu", 0.0)}).to_records()

    def _as_stock_reply(self, reply: Message, update: Update) -> Message:
        request = Message(RecordDict(), self._steady_id[reply.metadata.src_node_id], "train")
        # QFedAvg knows the loss by another name.
        metrics = MetricRecord({**update.numbers, "train_loss": update.numbers["loss"]})
        key = getattr(self.strategy, "arrayrecord_key", "arrays")
        return Message(RecordDict({key: self._by_name(update.arrays), "metrics": metrics}), reply_to=request)


def build_aggregator(task: Task, nodes: Sequence[int]) -> Aggregator:
    """Naming the layers takes longer than a small model's round, so it is done only where it can matter."""
    entry = (ROBUST | STRATEGIES.entries).get(str(task.method.scheme)) or STRATEGIES.entries["fedavg"]
    plain = entry.origin.built_in and not task.network.initial_buffers
    return Aggregator(entry, task) if plain else NamedAggregator(entry, task, nodes)


def first_shared(task: Task) -> Arrays:
    """Buffers take no noise, so under privacy they never travel."""
    return task.partition.shared(
        {VECTOR: task.network.initial} | ({} if task.method.privacy.on else task.network.initial_buffers)
    )


def state_is_lost(what: str) -> str:
    return f"has state that a checkpoint cannot hold ({what})"


def _own_metrics(metrics: Mapping[str, Any]) -> dict[str, float]:
    """Not the means of what the replies held. A list has a name for each place."""
    own = {name: value for name, value in metrics.items() if name not in (WEIGHT, "loss", "train_loss")}
    lists = {
        f"{name}/{at}": one for name, value in own.items() if isinstance(value, list) for at, one in enumerate(value)
    }
    return {name: value for name, value in own.items() if not isinstance(value, list)} | lists


def _statistics_in(state: Arrays) -> Arrays:
    """The buffers that a strategy is shown. Counters and masks would upset its distances."""
    return {name: one for name, one in buffers_in(state).items() if one.dtype.kind == "f" and np.isfinite(one).all()}


def merged_buffer(values: np.ndarray, counts: Sequence[float], proposed: np.ndarray | None) -> np.ndarray:
    """`values` is by client. A server's optimiser may step beyond them all, and make a variance negative."""
    low, high = values.min(axis=0), values.max(axis=0)
    if proposed is not None and ((low <= proposed) & (proposed <= high)).all():
        return proposed
    if values.dtype.kind in "iu":
        # From the lowest, because a float cannot hold every large integer.
        return np.asarray(low + np.average(values - low, 0, counts).round().astype(values.dtype))
    mean = np.average(values, 0, counts)
    return np.asarray(mean >= 0.5 if values.dtype == bool else np.where(low == high, low, mean), values.dtype)
