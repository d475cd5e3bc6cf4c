"""The server's side of a run: survey the sites, then train and score each method in turn."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from flwr.serverapp import Grid

from fl_energy.config.experiment import Experiment, Method
from fl_energy.data.layout import Layout
from fl_energy.errors import DivergedError
from fl_energy.federation.protocol.link import Link, Tally
from fl_energy.federation.server.method_checks import shared_label
from fl_energy.federation.server.rounds import RoundLoop
from fl_energy.federation.server.scoring import score_method
from fl_energy.federation.server.survey import survey_sites
from fl_energy.federation.server.vetting import VettedTask, vet
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.observer import MethodResult, Observer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import Card
from fl_energy.storage import Arrays
from fl_energy.training.task import Task


@dataclass
class Server:
    experiment: Experiment
    paths: RunPaths
    observers: Sequence[Observer]
    # What an earlier attempt at this run left.
    finished: Collection[str] = ()
    fingerprints: dict[str, str] = field(default_factory=dict)
    layout: Layout | None = None

    def serve(self, grid: Grid) -> None:
        preparation, wait = self.experiment.preparation(), self.experiment.cluster.wait
        survey = survey_sites(grid, preparation, self.fingerprints, self.layout, wait)
        methods = [Method(label=name, model=name) for name in survey.baselines] + self.experiment.trained_methods()
        tasks = [
            Task(preparation=preparation, layout=survey.layout, method=method, seed=self.experiment.seed)
            for method in methods
            if method.label not in self.finished
        ]
        vetted = [self._vet(Link(grid, survey.clients, wait), task) for task in tasks if task.method.scheme]
        survey = replace(survey, warnings=survey.warnings + [warning for one in vetted for warning in one.warnings])
        self._tell(lambda observer: observer.on_survey(survey))
        with single_threaded():
            for task in tasks:
                if not task.method.scheme:
                    self._run_baseline(Link(grid, survey.clients, wait), task)
            for one in vetted:
                self._run_method(Link(grid, survey.clients, wait), one)

    def _vet(self, link: Link, task: Task) -> VettedTask:
        """A plug-in's card is written first, so that a resume can tell whether the model is still the same."""
        if self.paths.model_card(task.method.label).exists():
            Card.load(self.paths, task.method.label).task.require_plugin("Give that plug-in, or start a new run.")
        vetted = vet(link, task)
        if vetted.task.plugin:
            Card(vetted.task).save(self.paths, {})
        return vetted

    def _run_baseline(self, link: Link, task: Task) -> None:
        self._tell(lambda observer: observer.on_method_start(task.method, 0, []))
        self._report(task.method, self._score(link, Card(task), {}))

    def _run_method(self, link: Link, vetted: VettedTask) -> None:
        task, method, scheme = vetted.task, vetted.task.method, vetted.scheme(link, self.paths)
        loop = RoundLoop(scheme, self.paths.server_checkpoint(method.label))
        self._tell(lambda observer: observer.on_method_start(method, scheme.max_rounds, list(loop.history)))
        try:
            for record in loop.play():
                for observer in self.observers:
                    observer.on_round(method, record)
        except DivergedError as error:
            reason = f"{method.label}: {error}"
            if method.privacy.on:
                reason += " If the noise is to blame, lower privacy.clip, raise the epsilon, or add clients."
            self._tell(lambda observer: observer.on_method_failed(method, reason))
            return
        shared = scheme.finish()
        result = self._score(link, Card(task, scheme.personal, scheme.clusters), shared)
        result = replace(result, history=loop.history, details=scheme.details() | result.details)
        # The method itself is reported last: a resume skips it from then on.
        if scheme.reports_shared:
            as_shared = task.with_method(label=shared_label(method.label))
            self._tell(lambda observer: observer.on_method_start(as_shared.method, 0, loop.history))
            aside = replace(link, tally=Tally(given_up=link.tally.given_up))
            scores = self._score(aside, Card(as_shared, False, scheme.clusters), shared).scores
            details = result.details | {"shared_model_of": method.label}
            self._report(as_shared.method, replace(result, scores=scores, details=details))
        self._report(method, result)

    def _score(self, link: Link, card: Card, shared: Arrays) -> MethodResult:
        card.save(self.paths, shared)
        scores, tally = score_method(link, card, shared), link.tally
        absences = {"missed": tally.missed, "unscored": sorted(link.clients[node] for node in tally.given_up)}
        return MethodResult(
            [], scores, tally.bytes_up, tally.bytes_down, {key: who for key, who in absences.items() if who}
        )

    def _report(self, method: Method, result: MethodResult) -> None:
        self._tell(lambda observer: observer.on_method_end(method, result))

    def _tell(self, event: Callable[[Observer], None]) -> None:
        for observer in self.observers:
            event(observer)
