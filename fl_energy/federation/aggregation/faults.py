"""Failures in a round of training: those simulated from the settings, and updates that are unfit to use."""

import math
import time
from collections.abc import Iterable

import numpy as np
from flwr.app import Array, ArrayRecord, Message

from fl_energy.federation.aggregation.compression import PACKED, unpacked
from fl_energy.federation.protocol.link import LATE, Link
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.records import record_in, to_array_record
from fl_energy.federation.protocol.updates import Update
from fl_energy.models.networks.network import VECTOR
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays
from fl_energy.training.task import Task


def has_luck(task: Task, what: str, client: str, turn: int, chance: float) -> bool:
    return bool(chance) and _luck(task, what, client, turn).random() < chance


def _luck(task: Task, what: str, client: str, turn: int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(task.seed, what, client, turn))


def collect_updates(link: Link, task: Task, messages: Iterable[Message], shared: Arrays) -> list[Message]:
    """The replies that came in time and hold finite weights like the `shared` ones. The others are noted as missing."""
    faults, deadline, turn, sent = task.method.faults, task.method.federation.deadline, link.tally.round, []
    for message in messages:
        if has_luck(task, "dropout", link.clients[node := message.metadata.dst_node_id], turn, faults.dropouts):
            link.note_missing(node, "dropped out")
        else:
            sent.append(message)
    nodes = (message.metadata.dst_node_id for message in sent)
    slow = {
        node: faults.delay for node in nodes if has_luck(task, "straggler", link.clients[node], turn, faults.stragglers)
    }
    replies = link.exchange(sent, optional=True, deadline=deadline, delays=slow)
    if slow and not link.tally.clock:
        time.sleep(waited := min(faults.delay, deadline or math.inf))
        for late in [one for one in replies if one.metadata.src_node_id in slow and waited < faults.delay]:
            link.note_missing(late.metadata.src_node_id, LATE)
            replies.remove(late)
    return [reply for reply in replies if is_usable(link, task, reply, shared, turn)]


def is_usable(link: Link, task: Task, reply: Message, shared: Arrays, turn: int) -> bool:
    """If not, that is noted. A compressed reply is unpacked."""
    node, faults = reply.metadata.src_node_id, task.method.faults
    if (client := link.clients[node]) in faults.garbage:
        garbage = faults.garbage_scale * _luck(task, "garbage", client, turn).standard_normal(
            len(shared[VECTOR]), np.float32
        )
        reply.content["arrays"] = to_array_record(shared | {VECTOR: garbage})
    # Masks hide an update's flaws, so its client checks it.
    if flaw := None if task.method.federation.secure else _flaw(reply, shared):
        link.note_missing(node, flaw)
    return not flaw


def _flaw(reply: Message, shared: Arrays) -> str | None:
    try:
        records = record_in(reply, "arrays", ArrayRecord)
        if PACKED in records:
            records[VECTOR] = Array(shared[VECTOR] + unpacked(records.pop(PACKED).numpy(), len(shared[VECTOR])))
        update = Update.of(reply)
        if update.arrays.keys() != shared.keys() or any(
            update.arrays[name].shape != shared[name].shape for name in shared
        ):
            return "wrong shape"
        if set(update.numbers) != {WEIGHT, "loss"} or not 0 < update.numbers[WEIGHT] < math.inf:
            return "malformed"
        # A mask among the buffers may hold infinities by design.
        sound = all((np.isfinite(update.arrays[name]) | ~np.isfinite(one)).all() for name, one in shared.items())
        return None if sound else "not finite"
    except (KeyError, TypeError, ValueError, EOFError):
        return "malformed"
