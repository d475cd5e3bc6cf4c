"""The Flower ServerApp: survey the sites, then train and score each method in turn."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_energy.config import Experiment, Method
from fl_energy.errors import DivergedError, InputError, listing, suggestion
from fl_energy.federation.link import Link
from fl_energy.federation.messages import Task
from fl_energy.federation.observer import MethodResult, Observer, RoundRecord
from fl_energy.federation.paths import RunPaths
from fl_energy.federation.rounds import RoundLoop
from fl_energy.federation.schemes import SCHEMES
from fl_energy.federation.scoring import score_method
from fl_energy.federation.stored_models import save_card, save_weights
from fl_energy.federation.survey import survey_sites
from fl_energy.models import MODELS
from fl_energy.models.base import single_threaded
from fl_energy.storage import Arrays


def check_methods(experiment: Experiment) -> None:
    for method in experiment.trained_methods():
        for kind, name, known in (("model", method.model, MODELS), ("scheme", str(method.scheme), SCHEMES)):
            if name not in known:
                raise InputError(f"methods: there is no {kind} {name!r}. {suggestion(name, known)}")
        fitting = [name for name, scheme in SCHEMES.items() if issubclass(MODELS[method.model], scheme.family)]
        if method.scheme not in fitting:
            raise InputError(
                f"methods: {method.scheme!r} cannot train {method.model!r}. Choose from {listing(fitting)}."
            )
        lags = getattr(getattr(method.models, method.model, None), "lags", None)
        if lags and lags > experiment.window:
            raise InputError(
                f"{method.label} has {lags} lags, more than the window of {experiment.window}. Raise --window."
            )


@dataclass
class Server:
    experiment: Experiment
    paths: RunPaths
    observers: Sequence[Observer]
    # What an earlier attempt at this run left.
    finished: Collection[str] = ()
    fingerprints: dict[str, str] = field(default_factory=dict)

    def app(self) -> ServerApp:
        app = ServerApp()
        app.main()(self._main)
        return app

    def _main(self, grid: Grid, context: Context) -> None:
        preparation = self.experiment.preparation()
        survey = survey_sites(grid, preparation, self.fingerprints)
        self._tell(lambda observer: observer.on_survey(survey))
        baselines = [Method(label=name, model=name) for name in survey.baselines]
        with single_threaded():
            for method in baselines + self.experiment.trained_methods():
                if method.label not in self.finished:
                    task = Task(preparation=preparation, layout=survey.layout, method=method, seed=self.experiment.seed)
                    self._run_method(Link(grid, survey.clients), task)

    def _run_method(self, link: Link, task: Task) -> None:
        method = task.method
        try:
            history, shared, personal = self._train(link, task)
        except DivergedError as error:
            reason = f"{method.label}: {error}"
            self._tell(lambda observer: observer.on_method_failed(method, reason))
            return
        if shared:
            save_weights(self.paths.shared_model(method.label), shared)
        save_card(self.paths, task, personal)
        scores = score_method(link, task, shared, personal)
        result = MethodResult(history, scores, link.bytes_up, link.bytes_down)
        self._tell(lambda observer: observer.on_method_end(method, result))

    def _train(self, link: Link, task: Task) -> tuple[list[RoundRecord], Arrays, bool]:
        method = task.method
        if method.scheme is None:
            self._tell(lambda observer: observer.on_method_start(method, 0, []))
            return [], {}, False
        scheme = SCHEMES[method.scheme](link, task, self.paths.checkpoints(method.label))
        loop = RoundLoop(scheme, self.paths.server_checkpoint(method.label))
        self._tell(lambda observer: observer.on_method_start(method, scheme.max_rounds, list(loop.history)))
        for record in loop.play():
            for observer in self.observers:
                observer.on_round(method, record)
        return loop.history, scheme.finish(), scheme.personal

    def _tell(self, event: Callable[[Observer], None]) -> None:
        for observer in self.observers:
            event(observer)
