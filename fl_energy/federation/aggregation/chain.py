"""The server's half of the chain: collect the updates, sum them, pass back through the steps, and step."""

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from flwr.app import Array, Message

from fl_energy.config.schemes import Feature
from fl_energy.federation.aggregation.algorithm_adapter import AlgorithmAggregator
from fl_energy.federation.aggregation.defences import Guard
from fl_energy.federation.aggregation.faults import collect_updates
from fl_energy.federation.aggregation.steps import RoundState, steps_of
from fl_energy.federation.aggregation.strategy_adapter import build_aggregator
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import WEIGHT, MessageType
from fl_energy.federation.protocol.updates import RoundRequest, Update, as_sent
from fl_energy.federation.secure.sums import SecureSums, turn_of
from fl_energy.models.networks.network import VECTOR, buffers_in
from fl_energy.storage import Arrays
from fl_energy.training.task import Task

# The most clients that are asked at once.
_WAVE = 512


@dataclass(frozen=True)
class Aggregate:
    answered: int
    # None where the round does not count.
    weights: Arrays | None = None
    loss: float = math.nan
    next_clip: float = math.nan


class Chain:
    def __init__(self, link: Link, task: Task, sums: SecureSums | None) -> None:
        self._link, self._task, self._sums, self._steps = link, task, sums, steps_of(task.method)
        nodes, self.guard = list(link.clients), Guard(task.method)
        self.aggregator = (
            AlgorithmAggregator(task, len(nodes)) if task.method.algorithm else build_aggregator(task, nodes)
        )

    def play(self, kind: MessageType[RoundRequest, Update], request: RoundRequest, cohort: list[int]) -> Aggregate:
        messages = self.aggregator.requests(request, cohort)
        for message in messages:
            message.metadata.message_type = kind.name
        # Clusters have a server each, and must not share their noise.
        this = RoundState(request, ("server", next(iter(self._link.clients.values()))), asked=len(messages))
        size = reduce(lambda size, step: step.size_sent(size), self._steps, len(request.arrays[VECTOR]))
        expected = buffers_in(request.start) | as_sent(request.arrays[VECTOR], np.zeros(size))
        collect = partial(collect_updates, self._link, self._task, shared=expected)
        if self._sums:
            if not (summed := self._sums.of(messages, turn_of(self._task, "train", request.round), send=collect)):
                return Aggregate(0)
            total, answered = summed.values, len(summed.nodes)
        else:
            waves, total, answered = self._waves_of(messages), np.zeros(1), 0
            is_summed = len(waves) > 1 or self._steps or self._task.method.privacy.on
            for wave in waves:
                answered += len(replies := collect(wave))
                total = sum((self._term_of(Update.of(one), this) for one in replies if is_summed), total)
            if not answered or answered / len(messages) < self._task.method.federation.min_replies:
                return Aggregate(answered)
            if not is_summed:
                return Aggregate(answered, *self._of_single_updates(request, replies))
        mean = Message(self._mean_of(total, this).to_records(), reply_to=messages[0])
        return Aggregate(
            answered, *self.aggregator.merge(request.round, request.arrays, [mean], answered), this.next_clip
        )

    def _waves_of(self, messages: list[Message]) -> list[list[Message]]:
        """Where only the mean counts, and not the time, the server need not hold all updates at once."""
        method, places = self._task.method, {node: place for place, node in enumerate(self._link.clients)}
        takes_a_mean = self.aggregator.entry.origin.built_in and Feature.SECURE in method.capabilities.works_with
        needs_singles = self.guard.is_on or not takes_a_mean or self._task.layout.sites
        is_timed = method.federation.deadline or method.faults.stragglers or self._link.tally.clock
        if needs_singles or is_timed or len(messages) <= _WAVE:
            return [messages]
        messages, count = sorted(messages, key=lambda one: places[one.metadata.dst_node_id]), len(messages) // _WAVE + 1
        return [messages[len(messages) * at // count : len(messages) * (at + 1) // count] for at in range(count)]

    def _of_single_updates(self, request: RoundRequest, replies: list[Message]) -> tuple[Arrays | None, float]:
        """With nothing in between, the strategy sees each. A part that one site alone trains is taken from it."""
        network = self._task.network
        if self.guard.is_on:
            self._pass_the_guard(request.arrays[VECTOR], replies)
        # Read first, because some of Flower's strategies empty the replies.
        updates = list(map(Update.of, replies)) if network.places_of_sites([0]).size else []
        merged, loss = self.aggregator.merge(request.round, request.arrays, replies)
        if merged and updates:
            merged[VECTOR] = merged[VECTOR].copy()
            for update in updates:
                places = self._task.partition.places(network.places_of_sites(update.site_rows))
                merged[VECTOR][places] = update.arrays[VECTOR][places]
        return merged, loss

    def _pass_the_guard(self, shared: np.ndarray, replies: list[Message]) -> None:
        records = [reply.content.array_records["arrays"] for reply in replies]
        clients = [self._link.clients[reply.metadata.src_node_id] for reply in replies]
        changes = self.guard.bounded([one[VECTOR].numpy() - shared for one in records], clients)
        for record, change in zip(records, changes, strict=True) if self._task.method.federation.norm_bound else ():
            record[VECTOR] = Array((shared + change).astype(np.float32))

    def _term_of(self, update: Update, this: RoundState) -> np.ndarray:
        change = update.change(this.request)
        for step in self._steps:
            change = step.on_change(change, this) if step.at_server else change
        return update.as_term(this.request, change)

    def _mean_of(self, total: np.ndarray, this: RoundState) -> Update:
        """As if one client had trained on all windows, so that a strategy sees nothing else."""
        shared, privacy = this.request.start, this.privacy
        buffers = dict(sorted(buffers_in(shared).items()))
        sizes = [one.size for one in buffers.values()]
        change, *of_buffers, (loss, weight) = np.split(total, len(total) - 2 - sum(sizes) + np.cumsum([0, *sizes]))
        for step in reversed(self._steps):
            change = step.on_sum(change, this)
        # Over the clients asked, not those that answered: otherwise a dropout would raise the others' influence.
        count = this.asked if privacy.on and privacy.mode == "site" else weight
        changes = {VECTOR: change} | dict(zip(buffers, of_buffers, strict=True))
        arrays = {name: _moved(shared[name], one.reshape(shared[name].shape) / count) for name, one in changes.items()}
        numbers = {WEIGHT: 1, "loss": math.nan} if privacy.on else {WEIGHT: float(weight), "loss": float(loss / weight)}
        return Update(arrays=arrays, numbers=numbers)


def _moved(old: np.ndarray, change: np.ndarray) -> np.ndarray:
    if old.dtype.kind in "iu":
        return np.asarray(old + change.round().astype(np.int64), old.dtype)
    return np.asarray(old + change >= 0.5 if old.dtype == bool else old + change, old.dtype)
