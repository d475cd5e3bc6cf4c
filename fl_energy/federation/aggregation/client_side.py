"""The client's half of the chain."""

import math
from collections.abc import Sequence

import numpy as np

from fl_energy.errors import Refusal
from fl_energy.federation.aggregation.steps import RoundState, Step, steps_of
from fl_energy.federation.client.participant import Participant
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.updates import RoundRequest, Update, as_sent
from fl_energy.models.networks.network import VECTOR, same_arrays
from fl_energy.storage import Snapshot, make_durable
from fl_energy.training.networks.learner import Epoch
from fl_energy.training.networks.scheduling import Training, trained_in_turn


def trained_update(participant: Participant, request: RoundRequest, epochs: Sequence[Epoch]) -> Training[Update]:
    """As it may leave the client. Under privacy, its loss and its number of windows are withheld."""
    task, learner, shared = request.task, epochs[0].learner, request.arrays[VECTOR]
    this, steps = RoundState(request, (participant.settings.name,)), steps_of(task.method)
    if task.method.privacy.on:
        change = yield from _released(participant, this, steps, epochs)
        if not same_arrays(learner.buffers, task.network.initial_buffers):
            raise Refusal(f"{task.method.label}: the model's buffers follow the readings, so it cannot be private.")
        return Update(arrays=as_sent(shared, change), numbers={WEIGHT: 1, "loss": math.nan})
    loss = yield from trained_in_turn(epochs)
    weights = as_sent(shared, _through(steps, learner.weights - shared, this)) if steps else {VECTOR: learner.weights}
    rows = list(map(task.layout.site_number, participant.sites)) if task.layout.sites else []
    return Update(
        arrays=weights | learner.buffers, numbers={WEIGHT: len(learner.windows), "loss": loss}, site_rows=rows
    )


def _through(steps: list[Step], change: np.ndarray, this: RoundState) -> np.ndarray:
    for step in steps:
        change = change if step.at_server else step.on_change(change, this)
    return change


def _released(
    participant: Participant, this: RoundState, steps: list[Step], epochs: Sequence[Epoch]
) -> Training[np.ndarray]:
    """A private change, entered in the site's ledger."""
    request, settings, gate, name = this.request, this.privacy, participant.gate, participant.settings.name
    method, shared, learner = request.task.method, request.arrays[VECTOR], epochs[0].learner
    if settings.local_steps and settings.mode != "record":
        # Long training wanders in directions that do not matter, and those then take up the clipping bound.
        learner.windows = learner.windows.sample(settings.local_steps * method.training.batch_size, epochs[0].seed)
    if any(step.at_server for step in steps):
        if gate:
            gate.charge(request, may_repeat=not participant.settings.scratch)
        yield from trained_in_turn(epochs)
        return _through(steps, learner.weights - shared, this)

    # A release is on disk before it leaves. Asked again, the client repeats it: fresh noise would average out.
    file = participant.paths.last_release(method.label, name)
    last = Snapshot.load(file) if file.exists() else None
    if last and last.facts["round"] == request.round:
        return last.groups["release"]["update"]
    if last and last.facts["round"] > request.round:
        raise Refusal(
            f"Client {name!r} has released round {last.facts['round']}, and will not release round {request.round} "
            "again. Restore the server's latest checkpoint, or start a new run with a new budget."
        )
    if gate:
        gate.check(request)
    if request.sum:
        this.quorum = participant.summand().ring_of(request.sum.id).quorum
    this.last_move = shared - last.groups["release"]["shared"] if last else None
    if settings.mode == "record":
        # Opacus takes a second to import.
        from fl_energy.training.networks.dp_sgd import train_privately

        train_privately(epochs, settings.sample_rate, request.clip, request.noise, request.steps, this.noise)
    else:
        yield from trained_in_turn(epochs)
    change = _through(steps, learner.weights - shared, this)
    if gate:
        gate.charge(request, may_repeat=False)
    Snapshot({"release": {"update": change, "shared": shared}}, {"round": request.round}).save(file)
    make_durable(file)
    return change
