"""One upload of a few synthetic windows from each client, on which the server then trains."""

import math
from typing import Any, ClassVar

import numpy as np

from fl_energy.data.prepared import PreparedSite
from fl_energy.data.windows import join_windows
from fl_energy.errors import Refusal
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.permissions import Sends
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.schemes.finetune import Finetune
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme
from fl_energy.models.network import VECTOR, Network
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.fit import NetworkFit
from fl_energy.training.learner import Epoch, Learner
from fl_energy.training.scheduling import Training, carry_out, trained
from fl_energy.training.synthetic import (
    FEWEST_APART,
    as_blocks,
    as_windows,
    blended,
    draw_from_mixture,
    hide_each_other,
    nearest_real,
)
from fl_energy.training.unrolled import distil, replay

SYNTHESISE = "train.synthesise"
UPLOAD_SAMPLE = "query.upload_sample"

# Blends that the server draws for each epoch.
_BLENDS = 4096


class SyntheticUpload(Scheme):
    family = Network
    max_rounds = 1
    stopped_early = False
    upload: ClassVar[str] = SYNTHESISE

    _weights: Arrays
    _distances: dict[str, list[float]]

    def play_round(self, number: int) -> RoundOutcome:
        replies = self.link.ask_each(self.upload, dict.fromkeys(self.link.clients, Content(facts={"task": self.task})))
        uploads = [reply.arrays for reply in replies.values()]
        self._distances = {name: reply.facts["distances"] for name, reply in replies.items() if reply.facts}
        if "step_sizes" in uploads[0]:
            ends = [replay(self.task.network, upload["blocks"], upload["step_sizes"]) for upload in uploads]
            self._weights, loss = {VECTOR: np.mean(ends, axis=0)}, math.nan
        else:
            self._weights, loss = self._train_on(
                np.concatenate([upload["blocks"] for upload in uploads], dtype=np.float32)
            )
        # Validating would mean sending the model out again and again.
        return RoundOutcome(loss, math.nan, len(replies))

    def finish(self) -> Arrays:
        """In half precision, because its one download is most of the traffic."""
        network = self.task.network.load_weights(self._weights)
        return {
            name: array.astype(np.float16) for name, array in network.weights().items() if name in network.ordered
        } | network.buffers()

    def details(self) -> dict[str, Any]:
        return {"distances": self._distances} if self._distances else {}

    def snapshot(self) -> Snapshot:
        return Snapshot({"weights": self._weights}, {"distances": self._distances})

    def restore(self, snapshot: Snapshot) -> None:
        self._weights, self._distances = snapshot.groups["weights"], snapshot.facts["distances"]

    def _train_on(self, blocks: np.ndarray) -> tuple[Arrays, float]:
        model, loss, epochs = self.task.network, math.nan, self.task.method.one_shot.server_epochs
        learner = Learner(model, as_windows(blocks, model.shape), model.initial, epochs=epochs)
        for number in range(1, epochs + 1):
            seed = derive_seed(self.task.seed, "one-shot", number)
            learner.windows = as_windows(blended(blocks, _BLENDS, seed), model.shape)
            loss = carry_out(trained(Epoch(learner, number, seed)))
        return learner.state, loss


class OneShot(Finetune):
    """With `one_shot.finetune`, each site then goes on alone."""

    together: ClassVar[type[Scheme]] = SyntheticUpload
    averages_weights = False
    warm_starts = False

    def own_epochs(self) -> int:
        return super().own_epochs() if self.task.method.one_shot.finetune else 0


class _RealUpload(SyntheticUpload):
    upload = UPLOAD_SAMPLE


class PooledSample(OneShot):
    """The yardstick for one-shot: as many real windows, drawn at random."""

    together = _RealUpload
    pools_readings = True


@client_action(SYNTHESISE, Sends.SYNTHETIC_WINDOWS)
def synthesise(participant: Participant, request: Content) -> Training[Content]:
    task, sites = participant.take_on(request)
    settings, seed = task.method.one_shot, derive_seed(task.seed, participant.settings.name, "synthetic")
    windows, upload = join_windows([site.train for site in sites.values()]), {}
    apart = max(map(_rows_apart, sites.values()))
    if not hide_each_other(windows.origins, apart):
        raise Refusal(
            f"{task.method.label}: client {participant.settings.name!r} has under {FEWEST_APART} training windows "
            "that do not overlap, so synthetic ones would be its readings. Lower --window, or raise --train."
        )
    if settings.synthesis == "unrolled":
        blocks, upload["step_sizes"] = distil(task.network, windows, settings, seed)
    else:
        teacher = NetworkFit(
            task.network, windows, [site.validation for site in sites.values()], settings.teacher_epochs
        )
        for epoch in range(1, settings.teacher_epochs + 1):
            yield from teacher.training(epoch, derive_seed(seed, epoch))
        blocks = draw_from_mixture(
            task.network.load_weights(teacher.best.weights), windows, settings.windows, apart, seed
        )
    upload["blocks"] = blocks.astype(np.float16)
    return Content(upload, facts={"distances": nearest_real(upload["blocks"], windows).round(3).tolist()})


def _rows_apart(site: PreparedSite) -> int:
    """From how many rows of `site.train` on two windows have no reading in common."""
    windows, timing = site.train, site.features.timing(site.train.origins)
    if len(windows) < 2:
        return 1
    span = windows.window + int((timing.last - timing.newest).max())
    return math.ceil(span / np.diff(timing.newest).min()) * int(np.diff(windows.origins).min())


@client_action(UPLOAD_SAMPLE, Sends.READINGS)
def upload_sample(participant: Participant, request: Content) -> Content:
    participant.require_pooling()
    task, sites = participant.take_on(request)
    seed = derive_seed(task.seed, participant.settings.name, "sample")
    sample = join_windows([site.train for site in sites.values()]).sample(task.method.one_shot.windows, seed)
    return Content({"blocks": as_blocks(sample, slice(None)).astype(np.float16)})
