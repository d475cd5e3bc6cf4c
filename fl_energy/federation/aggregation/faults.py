"""Failures in a round of training: those simulated from the settings, and updates that are unfit to use."""

import math
import time
from collections.abc import Iterable

import numpy as np
from flwr.app import Message

from fl_energy.federation.protocol.link import LATE, Link
from fl_energy.federation.protocol.messages import WEIGHT, to_array_record
from fl_energy.federation.protocol.updates import Update
from fl_energy.models.networks.network import VECTOR
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays
from fl_energy.training.task import Task


def collect_updates(link: Link, task: Task, messages: Iterable[Message], shared: Arrays) -> list[Message]:
    """The replies that came in time and hold finite weights like the `shared` ones. The others are noted as missing."""
    faults, deadline = task.method.faults, task.method.federation.deadline

    def luck(node: int, what: str) -> np.random.Generator:
        return np.random.default_rng(derive_seed(task.seed, what, link.clients[node], link.tally.round))

    sent = []
    for message in messages:
        node = message.metadata.dst_node_id
        if faults.dropouts and luck(node, "dropout").random() < faults.dropouts:
            link.note_missing(node, "dropped out")
        else:
            sent.append(message)

    usable, delay = [], 0.0
    for reply in link.exchange(sent, optional=True, deadline=deadline):
        node = reply.metadata.src_node_id
        straggles = faults.stragglers and luck(node, "straggler").random() < faults.stragglers
        if straggles:
            delay = min(faults.delay, deadline or math.inf)
        if link.clients[node] in faults.garbage:
            garbage = faults.garbage_scale * luck(node, "garbage").standard_normal(len(shared[VECTOR]), np.float32)
            reply.content["arrays"] = to_array_record(shared | {VECTOR: garbage})
        late = straggles and delay < faults.delay
        # Masks hide an update's flaws, so its client checks it.
        if flaw := LATE if late else None if task.method.federation.secure else _flaw(reply, shared):
            link.note_missing(node, flaw)
        else:
            usable.append(reply)
    time.sleep(delay)
    return usable


def _flaw(reply: Message, shared: Arrays) -> str | None:
    try:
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
