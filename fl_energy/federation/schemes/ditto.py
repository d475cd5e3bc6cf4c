"""Ditto (Li et al., 2021): FedAvg, and at each site a model of its own that is pulled towards the shared one."""

from collections.abc import Iterable
from typing import Any, cast

from fl_energy.config.schemes import Sends
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.client.site_state import SiteState
from fl_energy.federation.protocol.messages import Content, MessageType, TaskRequest
from fl_energy.federation.protocol.updates import RoundRequest, Update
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


class Lambdas(Content):
    sites: dict[str, float | None]


TRAIN_BOTH = MessageType("train.ditto", RoundRequest, Update, Sends.WEIGHTS)
KEEP_PERSONAL = MessageType("train.keep_personal", TaskRequest, Content, Sends.NOTHING)
TELL_LAMBDAS = MessageType("query.lambdas", TaskRequest, Lambdas, Sends.OWN_LOSSES)


@scheme("ditto")
class Ditto(Averaging):
    personal = True
    train_type = TRAIN_BOTH
    _lambdas: dict[str, float | None] | None = None

    def finish(self) -> Arrays:
        shared = super().finish()
        self.link.ask(KEEP_PERSONAL, TaskRequest(arrays=self.plan.best.weights, task=self.task))
        if not (self.task.withholds or self.task.method.federation.secure):
            told = self.link.ask(TELL_LAMBDAS, TaskRequest(task=self.task)).values()
            self._lambdas = dict(sorted(pair for one in told for pair in one.sites.items()))
        return shared

    def details(self) -> dict[str, Any]:
        return super().details() | ({"lambdas": self._lambdas} if self._lambdas else {})


@answers(TRAIN_BOTH)
def train_both(participant: Participant, request: RoundRequest) -> Training[Update]:
    _, sites = participant.take_on(request)
    personal = (_train_personal(participant, request, name, site) for name, site in sites.items())
    trainings: Iterable[Any] = [train_shared_model(participant, request), *personal]
    reply, *_ = yield from together(trainings)
    return cast(Update, reply)


@answers(KEEP_PERSONAL)
def keep_personal(participant: Participant, request: TaskRequest) -> Content:
    """A site that never trained takes the shared model."""
    for name in participant.sites:
        weights = request.task.network.load_weights(_best_of(participant, request.task, name)[1] or request.arrays)
        save_weights(participant.paths.personal_model(request.task.method.label, name), weights.weights())
    return Content()


@answers(TELL_LAMBDAS)
def tell_lambdas(participant: Participant, request: TaskRequest) -> Lambdas:
    names = [] if request.task.withholds else list(participant.sites)
    return Lambdas(sites={name: _best_of(participant, request.task, name)[0] for name in names})


def _best_of(participant: Participant, task: Task, site: str) -> tuple[float | None, Arrays]:
    """The lambda that validated best, and the weights of its best epoch."""
    settings = task.method.federation
    if not (state := SiteState(participant.paths, task.method.label, site, settings.rounds + 1).earlier):
        return None, {}
    tried = {strength: state.part(str(place)) for place, strength in enumerate(settings.ditto_lambda)}
    strength, best = min(tried.items(), key=lambda entry: entry[1].facts["best_loss"])
    return strength, best.groups["best"]


def _train_personal(participant: Participant, request: RoundRequest, name: str, site: PreparedSite) -> Training[None]:
    """A model for each lambda. They count their own epochs, with the seeds of training alone."""
    task, settings = request.task, request.task.method.federation
    state = SiteState(participant.paths, task.method.label, name, request.round)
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
