"""Before any training: a method's task, with its plug-ins tried here and at every client."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO

from fl_energy.config.registry import ALGORITHMS, CALLBACKS, MODELS, STRATEGIES
from fl_energy.config.schemes import CHRONOS, Sends
from fl_energy.errors import InputError
from fl_energy.federation.aggregation.algorithm_rehearsal import rehearse_algorithm
from fl_energy.federation.aggregation.misbehaviour import with_attackers_named
from fl_energy.federation.aggregation.strategy_rehearsal import rehearse_strategy
from fl_energy.federation.client.site_survey import CHECK_PLUGIN
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import TaskRequest
from fl_energy.federation.protocol.simulated_clock import Clock
from fl_energy.federation.schemes import build_scheme
from fl_energy.federation.schemes.scheme import Scheme
from fl_energy.federation.server.method_checks import plugins_named_by
from fl_energy.journal import writing_to
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import SiteRecord
from fl_energy.training.rehearsal import rehearse_callbacks, rehearse_model
from fl_energy.training.task import Task


@dataclass(frozen=True)
class VettedTask:
    task: Task
    warnings: list[str]
    # Whether a checkpoint can hold its strategy's state.
    resumable: bool = True
    sites: Mapping[str, SiteRecord] = field(default_factory=dict)

    def scheme(self, link: Link, paths: RunPaths) -> Scheme:
        link.tally.clock = Clock.of(self.task, self.sites)
        scheme = build_scheme(link, self.task, paths.checkpoints(self.task.method.label))
        scheme.resumable = self.resumable
        return scheme


def vet(link: Link, task: Task, sites: Mapping[str, SiteRecord], earlier: Task | None = None) -> VettedTask:
    """A resumed method keeps the constants that it had in its `earlier` task."""
    registries, warnings, resumable = [registry for registry, _ in plugins_named_by(task.method)], list[str](), True
    method = task.method
    fewest = method.cohort_size(len(link.clients)) if Sends.WEIGHTS in method.sends else len(link.clients)
    if method.federation.secure and fewest < 2 and not method.capabilities.pools_readings:
        raise InputError(
            f"{method.label}: a sum of one client would hide nothing. Add clients, raise federation.fraction, or drop "
            "--secure."
        )
    if method.model == CHRONOS and (model := task.layout.pretrained_model) and not model.takes_covariates:
        raise InputError(f"{method.label}: adapters need a Chronos-2 model, and {model.name} is a Chronos-Bolt.")
    task = with_attackers_named(task, link.clients.values())
    if method.scheme in ALGORITHMS.entries and method.scheme not in STRATEGIES.entries:
        task = task.with_method(algorithm=True)
    with single_threaded(), _unheard():
        if MODELS in registries:
            warnings, constants = rehearse_model(task)
            task = task.stamped(earlier.constants if earlier else constants)
        if CALLBACKS in registries and MODELS not in registries:
            rehearse_callbacks(task)
        if STRATEGIES in registries:
            of_strategy, resumable = rehearse_strategy(task, list(link.clients))
            warnings += of_strategy
        if task.method.algorithm:
            task, of_algorithm = rehearse_algorithm(task, next(iter(link.clients)))
            warnings += of_algorithm
    if {MODELS.kind, ALGORITHMS.kind} & {registry.kind for registry in registries}:
        link.ask(CHECK_PLUGIN, TaskRequest(task=task))
    return VettedTask(task, warnings, resumable, sites)


@contextmanager
def _unheard() -> Iterator[None]:
    """What a plug-in prints or logs about made-up windows would pass for the run's."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()), writing_to(None):
            yield
    finally:
        logging.disable(before)
