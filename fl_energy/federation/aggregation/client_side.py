"""The client's half of the chain."""

import math

import numpy as np

from fl_energy.errors import Refusal
from fl_energy.federation.aggregation.local_round import LocalRound
from fl_energy.federation.aggregation.steps import RoundState, Step, steps_of
from fl_energy.federation.client.participant import Participant
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.updates import Update, as_sent
from fl_energy.models.networks.network import VECTOR, buffers_in, same_arrays
from fl_energy.storage import Snapshot, make_durable
from fl_energy.training.networks.scheduling import Training


def trained_update(participant: Participant, local: LocalRound) -> Training[Update]:
    """As it may leave the client. Under privacy, its loss and its number of windows are withheld."""
    request, task, learner = local.request, local.request.task, local.learner
    this, steps = RoundState(request, (participant.settings.name,)), steps_of(task.method)
    if task.method.privacy.on:
        change = yield from _released(participant, this, steps, local)
        if not same_arrays(learner.buffers, task.network.initial_buffers):
            raise Refusal(f"{task.method.label}: the model's buffers follow the readings, so it cannot be private.")
        if task.sent:
            raise Refusal(f"{task.method.label}: its algorithm sends tensors that would take no noise.")
        return Update(
            arrays=local.as_it_leaves(as_sent(request.arrays[VECTOR], change)), numbers={WEIGHT: 1, "loss": math.nan}
        )
    loss = yield from local.training()
    weights, shared = local.trained_weights(), request.arrays[VECTOR]
    if steps:
        weights = buffers_in(weights) | as_sent(shared, _through(steps, weights[VECTOR] - shared, this))
    rows = list(map(task.layout.site_number, participant.sites)) if task.layout.sites else []
    return Update(
        arrays=local.as_it_leaves(weights), numbers={WEIGHT: len(learner.windows), "loss": loss}, site_rows=rows
    )


def _through(steps: list[Step], change: np.ndarray, this: RoundState) -> np.ndarray:
    for step in steps:
        change = change if step.at_server else step.on_change(change, this)
    return change


def _released(participant: Participant, this: RoundState, steps: list[Step], local: LocalRound) -> Training[np.ndarray]:
    """A private change, entered in the site's ledger."""
    request, settings, gate, name = this.request, this.privacy, participant.gate, participant.settings.name
    method, shared, learner, epochs = request.task.method, request.arrays[VECTOR], local.learner, local.epochs
    if settings.local_steps and settings.mode != "record":
        # Long training wanders in directions that do not matter, and those then take up the clipping bound.
        learner.windows = learner.windows.sample(settings.local_steps * method.training.batch_size, epochs[0].seed)
    if any(step.at_server for step in steps):
        if gate:
            gate.charge(request, may_repeat=not participant.settings.scratch)
        yield from local.training()
        return _through(steps, local.trained_weights()[VECTOR] - shared, this)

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
        yield from local.training()
    change = _through(steps, local.trained_weights()[VECTOR] - shared, this)
    if gate:
        gate.charge(request, may_repeat=False)
    Snapshot({"release": {"update": change, "shared": shared}}, {"round": request.round}).save(file)
    make_durable(file)
    return change
