"""The client's half of a private round."""

from collections.abc import Sequence

import numpy as np

from fl_energy.errors import Refusal
from fl_energy.federation.client.participant import Participant
from fl_energy.federation.client.secure_replies import ring_of
from fl_energy.federation.protocol.messages import Content
from fl_energy.models.networks.network import VECTOR
from fl_energy.privacy.clipping import clipped, sensitivity
from fl_energy.privacy.gan import denoise, perturb_as_published
from fl_energy.privacy.noise import Noise
from fl_energy.privacy.skellam import noisy_share
from fl_energy.storage import Snapshot, make_durable
from fl_energy.training.networks.learner import Epoch
from fl_energy.training.networks.scheduling import Training, trained_in_turn


def private_update(participant: Participant, request: Content, epochs: Sequence[Epoch]) -> Training[np.ndarray]:
    """The change of the weights, as it may leave the client. With a share of noise, it is in whole steps."""
    task, shared, number = request.task, request.arrays[VECTOR], request.facts["server-round"]
    settings, name, learner = task.method.privacy, participant.settings.name, epochs[0].learner
    if settings.local_steps and settings.mode != "record":
        # Long training wanders in directions that do not matter, and those then take up the clipping bound.
        count = settings.local_steps * task.method.training.batch_size
        learner.windows = learner.windows.sample(count, epochs[0].seed)
    gate = participant.gate
    if settings.mode == "site" and not task.method.adds_shares_of_noise:
        if gate:
            gate.charge(request, may_repeat=not participant.settings.scratch)
        yield from trained_in_turn(epochs)
        return learner.weights - shared

    # A release is on disk before it leaves. Asked again, the client repeats it: fresh noise would average out.
    file = participant.paths.last_release(task.method.label, name)
    last = Snapshot.load(file) if file.exists() else None
    if last and last.facts["round"] == number:
        return last.groups["release"]["update"]
    if last and last.facts["round"] > number:
        raise Refusal(
            f"Client {name!r} has released round {last.facts['round']}, and will not release round {number} again. "
            "Restore the server's latest checkpoint, or start a new run with a new budget."
        )

    if gate:
        gate.check(request)
    noise, multiplier = Noise(settings, task.seed, name, *task.stream(number)), request.facts["noise"]
    if settings.mode == "record":
        # Opacus takes a second to import.
        from fl_energy.training.networks.dp_sgd import train_privately

        train_privately(epochs, settings.sample_rate, request.facts["clip"], multiplier, request.facts["steps"], noise)
        update = learner.weights - shared
    elif settings.mode == "site":
        quorum = ring_of(participant, request).quorum
        yield from trained_in_turn(epochs)
        update = noisy_share(learner.weights - shared, request.facts["clip"], settings, multiplier, quorum, noise)
    else:
        yield from trained_in_turn(epochs)
        public = shared - last.groups["release"]["shared"] if last else None
        update = _noised(learner.weights - shared, public, request, noise).astype(np.float32)
    if gate:
        gate.charge(request, may_repeat=False)
    Snapshot({"release": {"update": update, "shared": shared}}, {"round": number}).save(file)
    make_durable(file)
    return update


def _noised(update: np.ndarray, public: np.ndarray | None, request: Content, noise: Noise) -> np.ndarray:
    """`public` is how the shared model has moved since the client last saw it."""
    settings, bound = request.task.method.privacy, request.facts["clip"]
    scale = request.facts["noise"] * sensitivity(settings, bound)
    if not settings.laplace:
        return clipped(update, bound) + noise.gaussian(len(update), scale)
    update, seed = clipped(update, bound, order=1), int(noise.uniform(1)[0] * 2**32)
    if settings.mode == "gan-published":
        return perturb_as_published(update, scale, settings.gan_steps, seed)
    noisy = update + noise.laplace(len(update), scale)
    if settings.mode == "gan" and public is not None:
        return denoise(noisy, clipped(public, bound, order=1), scale, settings.gan_steps, seed)
    return noisy
