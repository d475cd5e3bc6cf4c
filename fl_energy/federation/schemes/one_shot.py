"""One upload of a few synthetic windows from each client, on which the server then trains."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import join_windows
from fl_energy.errors import Refusal
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, MessageType, TaskRequest
from fl_energy.federation.schemes.finetune import Finetune
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.models.networks.network import VECTOR
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.fit import NetworkFit
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.scheduling import Training, carry_out, trained
from fl_energy.training.synthesis import mixture
from fl_energy.training.synthesis.unrolled import distil, replay
from fl_energy.training.synthesis.variants import Variants, variant_count
from fl_energy.training.task import Task


class Upload(Content):
    # From each synthetic window to the nearest real one.
    distances: list[float] = []


SYNTHESISE = MessageType("train.synthesise", TaskRequest, Upload, Sends.SYNTHETIC_WINDOWS)
UPLOAD_SAMPLE = MessageType("query.upload_sample", TaskRequest, Upload, Sends.READINGS)

# Blends that the server draws for each epoch.
_BLENDS = 4096
# The same for variants, of which all clients give an equal share.
_VARIANTS = 16384


class SyntheticUpload(Scheme):
    upload = SYNTHESISE

    _weights: Arrays
    _distances: dict[str, list[float]]

    def play_round(self, number: int) -> RoundOutcome:
        replies = self.link.ask(self.upload, TaskRequest(task=self.task))
        uploads = [reply.arrays for reply in replies.values()]
        self._distances = {name: reply.distances for name, reply in replies.items() if reply.distances}
        if "step_sizes" in uploads[0]:
            ends = [replay(self.task.network, upload["blocks"], upload["step_sizes"]) for upload in uploads]
            self._weights, loss = {VECTOR: np.mean(ends, axis=0)}, math.nan
        elif all("labels" in upload for upload in uploads):
            draw = partial(self._variants_of, dict(zip(replies, uploads, strict=True)))
            self._weights, loss = self._train_on(draw, averaged=math.ceil(self.task.method.one_shot.server_epochs / 2))
        else:
            blocks = np.concatenate([upload["blocks"] for upload in uploads], dtype=np.float32)
            self._weights, loss = self._train_on(partial(mixture.mixup, blocks, _BLENDS), averaged=1)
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

    def _variants_of(self, uploads: dict[str, Arrays], seed: int) -> np.ndarray:
        """An epoch's. Only these are built, so memory does not grow with the clients."""
        rng, drawn = np.random.default_rng(seed), []
        total = np.clip(sum(len(upload["labels"]) for upload in uploads.values()), _BLENDS, _VARIANTS)
        for client, upload in uploads.items():
            count = len(upload["labels"])
            picks = np.resize(rng.permutation(count), math.ceil(total / len(uploads)))
            drawn.append(_variants(self.task, client, upload["blocks"], count).labelled(upload["labels"], picks))
        return np.concatenate(drawn)

    def _train_on(self, draw: Callable[[int], np.ndarray], averaged: int) -> tuple[Arrays, float]:
        """The mean weights of the last epochs, because no validation can pick a good one among them."""
        model, loss, epochs = self.task.network, math.nan, self.task.method.one_shot.server_epochs
        seeds = [derive_seed(self.task.seed, "one-shot", number) for number in range(1, epochs + 1)]
        learner = Learner(model, mixture.as_windows(draw(seeds[0]), model.shape), model.initial, epochs=epochs)
        total = np.zeros_like(model.initial)
        for number, seed in enumerate(seeds, 1):
            if number > 1:
                learner.windows = mixture.as_windows(draw(seed), model.shape)
            loss = carry_out(trained(Epoch(learner, number, seed)))
            if number > epochs - averaged:
                total += learner.weights
        return learner.state | {VECTOR: total / averaged}, loss


@scheme("one-shot")
class OneShot(Finetune):
    """With `one_shot.finetune`, each site then goes on alone."""

    together: ClassVar[type[Scheme]] = SyntheticUpload

    def own_epochs(self) -> int:
        return super().own_epochs() if self.task.method.one_shot.finetune else 0


class _RealUpload(SyntheticUpload):
    upload = UPLOAD_SAMPLE


@scheme("pooled-sample")
class PooledSample(OneShot):
    """The yardstick for one-shot: as many real windows, drawn at random."""

    together = _RealUpload


@answers(SYNTHESISE)
def synthesise(participant: Participant, request: TaskRequest) -> Training[Upload]:
    task, sites = participant.take_on(request)
    settings, seed = task.method.one_shot, derive_seed(task.seed, participant.settings.name, "synthetic")
    windows, upload = join_windows([site.train for site in sites.values()]), {}
    apart = max(map(_rows_apart, sites.values()))
    if not mixture.enough_disjoint_windows(windows.origins, apart):
        raise Refusal(
            f"{task.method.label}: client {participant.settings.name!r} has under {mixture.FEWEST_APART} training "
            "windows that do not overlap, so synthetic ones would be its readings. Lower --window, or raise --train."
        )
    if settings.synthesis == "unrolled":
        blocks, upload["step_sizes"] = distil(task.network, windows, settings, seed)
    else:
        teacher = NetworkFit(
            task.network, windows, [site.validation for site in sites.values()], settings.teacher_epochs
        )
        for epoch in range(1, settings.teacher_epochs + 1):
            yield from teacher.training(epoch, derive_seed(seed, epoch))
        model = task.network.load_weights(teacher.best.weights)
        blocks = mixture.draw_from_mixture(model, windows, settings.windows, apart, seed)
        if count := variant_count(blocks, task.shape, settings.variants):
            # From the windows as the server will have them.
            blocks = mixture.at_real_sites(blocks, windows, task.shape).astype(np.float16)
            variants = _variants(task, participant.settings.name, blocks, count)
            upload["labels"] = variants.labels_by(model).astype(np.float16)
    upload["blocks"] = blocks.astype(np.float16)
    return Upload(arrays=upload, distances=mixture.nearest_real(upload["blocks"], windows).round(3).tolist())


def _variants(task: Task, client: str, blocks: np.ndarray, count: int) -> Variants:
    return Variants(blocks, task.shape, task.layout.by_origin, count, derive_seed(task.seed, client, "variants"))


def _rows_apart(site: PreparedSite) -> int:
    """From how many rows of `site.train` on two windows have no reading in common."""
    windows, timing = site.train, site.features.timing(site.train.origins)
    if len(windows) < 2:
        return 1
    span = windows.window + int((timing.last - timing.newest).max())
    return math.ceil(span / np.diff(timing.newest).min()) * int(np.diff(windows.origins).min())


@answers(UPLOAD_SAMPLE)
def upload_sample(participant: Participant, request: TaskRequest) -> Upload:
    participant.require_pooling()
    task, sites = participant.take_on(request)
    seed = derive_seed(task.seed, participant.settings.name, "sample")
    sample = join_windows([site.train for site in sites.values()]).sample(task.method.one_shot.windows, seed)
    return Upload(arrays={"blocks": mixture.as_blocks(sample, slice(None)).astype(np.float16)})
