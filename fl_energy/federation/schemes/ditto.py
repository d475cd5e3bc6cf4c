"""Ditto (Li et al., 2021): FedAvg, and at each site a model of its own that is pulled towards the shared one."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from fl_energy.config.schemes import Sends
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.site_state import SiteState
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.schemes.averaging import Averaging, train_shared_model
from fl_energy.federation.schemes.local import fittest
from fl_energy.federation.schemes.scheme import scheme
from fl_energy.models.networks.network import VECTOR
from fl_energy.runs.stored_models import previous_personal_models, save_weights
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.fit import NetworkFit
from fl_energy.training.networks.scheduling import Training, together
from fl_energy.training.task import Task

TRAIN_BOTH = "train.ditto"
KEEP_PERSONAL = "train.keep_personal"


@scheme("ditto")
class Ditto(Averaging):
    personal = True
    train_type = TRAIN_BOTH

    def __init__(self, link: Link, task: Task, checkpoints: Path) -> None:
        super().__init__(link, task, checkpoints)
        self._lambdas: dict[str, float | None] = {}

    def finish(self) -> Arrays:
        shared = super().finish()
        self._lambdas = self.link.ask_sites(KEEP_PERSONAL, Content(self.best.weights, facts={"task": self.task}))
        return shared

    def details(self) -> dict[str, Any]:
        return super().details() | ({"lambdas": self._lambdas} if self._lambdas else {})


@client_action(TRAIN_BOTH, Sends.WEIGHTS)
def train_both(participant: Participant, request: Content) -> Training[Content]:
    _, sites = participant.take_on(request)
    personal = (_train_personal(participant, request, name, site) for name, site in sites.items())
    trainings: Iterable[Training[Any]] = [train_shared_model(participant, request), *personal]
    reply, *_ = yield from together(trainings)
    return cast(Content, reply)


@client_action(KEEP_PERSONAL, Sends.OWN_LOSSES)
def keep_personal(participant: Participant, request: Content) -> Content:
    """Each site keeps the lambda and the epoch that validated best. One that never trained takes the shared model."""
    task, chosen = request.task, {}
    label, settings = task.method.label, task.method.federation
    for name in participant.sites:
        state = SiteState(participant.paths, label, name, settings.rounds + 1).earlier
        weights, chosen[name] = request.arrays, cast(float | None, None)
        if state:
            tried = {strength: state.part(str(place)) for place, strength in enumerate(settings.ditto_lambda)}
            chosen[name], best = min(tried.items(), key=lambda entry: entry[1].facts["best_loss"])
            weights = best.groups["best"]
        save_weights(participant.paths.personal_model(label, name), task.network.load_weights(weights).weights())
    return Content(facts={"sites": {} if task.withholds or settings.secure else chosen})


def _train_personal(participant: Participant, request: Content, name: str, site: PreparedSite) -> Training[None]:
    """A model for each lambda. They count their own epochs, with the seeds of training alone."""
    task, settings = request.task, request.task.method.federation
    state = SiteState(participant.paths, task.method.label, name, request.facts["server-round"])
    planned = settings.rounds * settings.local_epochs
    fits = [NetworkFit(task.network, site.train, [site.validation], planned) for _ in settings.ditto_lambda]
    done = state.earlier.facts["epochs"] if state.earlier else 0
    for place, fit in enumerate(fits):
        fit.learner.pull, fit.learner.anchor = settings.ditto_lambda[place], request.arrays[VECTOR]
        if state.earlier:
            fit.restore(state.earlier.part(str(place)))
        elif task.warm:
            fit.start_from(
                fittest(task, site, previous_personal_models(task, participant.paths, name) or [request.arrays])
            )
    for epoch in range(done + 1, done + settings.local_epochs + 1):
        yield from together(fit.training(epoch, derive_seed(task.seed, name, epoch)) for fit in fits)
    kept = Snapshot(facts={"epochs": done + settings.local_epochs})
    for place, fit in enumerate(fits):
        kept |= fit.snapshot().nested(str(place))
    state.save(kept)
