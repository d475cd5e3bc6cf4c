"""Every site trains alone. A round is one epoch, and only losses leave the site."""

import math
from statistics import fmean

from fl_energy.config.schemes import Sends
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.client.site_state import SiteState
from fl_energy.federation.protocol.messages import Content, Losses, MessageType, TaskRequest
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.federation.secure.sums import means_over
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import by_cluster, previous_personal_models, save_weights
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.fit import new_fit
from fl_energy.training.networks.scheduling import Training, together
from fl_energy.training.task import Task


class EpochRequest(TaskRequest):
    epoch: int
    planned: int


# The training loss, the validation loss, and 1 if all of the client's sites have stopped.
TRAIN_ALONE = MessageType("train.alone", EpochRequest, Losses, Sends.OWN_LOSSES)
KEEP_BEST = MessageType("train.keep_best", EpochRequest, Content, Sends.NOTHING)


@scheme("local")
class Local(Scheme):
    personal = True

    def set_up(self) -> None:
        self.max_rounds, self.epochs_done, self._all_stopped = self.task.method.epochs, 0, False

    @property
    def stopped_early(self) -> bool:
        return self._all_stopped

    def play_round(self, number: int) -> RoundOutcome:
        return self.play_epoch(start={})

    def play_epoch(self, start: Arrays) -> RoundOutcome:
        """The sites set out from `start`, which only the first epoch may have."""
        self.epochs_done += 1
        request = EpochRequest(arrays=start, task=self.task, epoch=self.epochs_done, planned=self.max_rounds)
        train_loss, validation_loss, stopped = means_over(self.link, self.sums, TRAIN_ALONE, request, self.epochs_done)
        self._all_stopped = stopped == 1
        return RoundOutcome(train_loss, validation_loss, len(self.link.clients))

    def finish(self) -> Arrays:
        self.link.ask(KEEP_BEST, EpochRequest(task=self.task, epoch=self.epochs_done, planned=self.max_rounds))
        return {}

    def snapshot(self) -> Snapshot:
        return Snapshot(facts={"epochs_done": self.epochs_done, "all_stopped": self._all_stopped})

    def restore(self, snapshot: Snapshot) -> None:
        self.epochs_done, self._all_stopped = snapshot.facts["epochs_done"], snapshot.facts["all_stopped"]


@answers(TRAIN_ALONE)
def train_alone(participant: Participant, request: EpochRequest) -> Training[Losses]:
    task, sites = participant.take_on(request)
    results = yield from together(_next_epoch(participant.paths, request, name, site) for name, site in sites.items())
    train, validation, stopped, rested = zip(*results, strict=True)
    # The same losses again would cancel from the difference of two sums, and leave the others' bare.
    silent = task.withholds or (task.method.federation.secure and all(rested))
    losses = [math.nan, math.nan] if silent else [fmean(train), fmean(validation)]
    return Losses(values=[*losses, all(stopped) and not task.withholds], weight=len(sites))


@answers(KEEP_BEST)
def keep_best(participant: Participant, request: EpochRequest) -> Content:
    task, label = request.task, request.task.method.label
    for name in participant.sites:
        best = SiteState(participant.paths, label, name, request.epoch + 1).required().groups["best"]
        save_weights(participant.paths.personal_model(label, name), task.scratch_model().load_weights(best).weights())
    return Content()


def _next_epoch(paths: RunPaths, request: EpochRequest, name: str, site: PreparedSite) -> Training[tuple[float, ...]]:
    """Its two losses, whether the site has now stopped, and whether it had before."""
    task, method, epoch = request.task, request.task.method, request.epoch
    model_before = paths.of_fit(task.fit - 1).personal_model(method.label, name)
    if task.warm and method.scheme == "local" and not model_before.exists():
        # A newcomer starts from nothing, and so at the full rate.
        task = task.at_rate(1 / method.federation.refit_rate_factor)
    fit, train_loss = new_fit(task.scratch_model(), site.train, [site.validation], request.planned), 0.0
    state = SiteState(paths, task.method.label, name, epoch)
    if epoch > 1:
        fit.restore(state.required())
        train_loss = state.required().facts["train_loss"]
    elif offered := _starts(task, paths, name, request.arrays):
        fit.start_from(fittest(task, site, offered))
    validation_loss, rests = fit.best.loss, fit.best.out_of_patience
    if not rests:
        train_loss, validation_loss = yield from fit.training(epoch, derive_seed(task.seed, name, epoch))
    state.save(fit.snapshot() | Snapshot(facts={"train_loss": train_loss}))
    return train_loss, validation_loss, fit.best.out_of_patience, rests


def _starts(task: Task, paths: RunPaths, name: str, start: Arrays) -> list[Arrays]:
    """A newcomer to a clustered run is offered every cluster's model. In an update, the site's own compete too."""
    shared = by_cluster(start) if start else []
    return shared if shared and not task.schedule.update else shared + previous_personal_models(task, paths, name)


def fittest(task: Task, site: PreparedSite, offered: list[Arrays]) -> Arrays:
    if len(offered) == 1:
        return offered[0]
    return min(offered, key=lambda weights: task.scratch_model().load_weights(weights).loss_on(site.validation))
