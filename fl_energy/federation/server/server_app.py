"""The server's side of a run: survey the sites, then train and score each method in turn."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from flwr.serverapp import Grid

from fl_energy.config.experiment import AS_PRETRAINED, Method, label_without_neighbours
from fl_energy.errors import DivergedError, InputError
from fl_energy.federation.neighbours.at_server import with_neighbours
from fl_energy.federation.protocol.link import Link, Tally
from fl_energy.federation.protocol.messages import Seeds
from fl_energy.federation.server.fits import Fits, sharing_rounds
from fl_energy.federation.server.method_checks import shared_label, unprotected_warnings
from fl_energy.federation.server.scoring import hand_over, score_method
from fl_energy.federation.server.survey import survey_sites
from fl_energy.federation.server.vetting import VettedTask, vet
from fl_energy.federation.total.tested_total import TotalOfSites
from fl_energy.forecasting.community.roster import Community
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.observer import MethodResult, Observer, Survey
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RunRecord
from fl_energy.runs.stored_models import FittedMethod, fit_paths, load_weights
from fl_energy.storage import Arrays
from fl_energy.training.task import BEFORE, Task


@dataclass
class Server:
    # With what an earlier attempt at this run has left.
    record: RunRecord
    paths: RunPaths
    observers: Sequence[Observer]
    # Of the readings, as any seed has seen them.
    fingerprints: dict[str, str]
    # Finished by a release that left some rows unscored.
    outdated: Collection[str] = ()
    # How many seeds of the same run have yet to begin.
    later_seeds: int = 0
    _failed: set[str] = field(default_factory=set)
    _to_come: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.experiment, self.updated, self.finished = self.record.config, self.record.updated, self.record.finished
        # By method: the clients that were gone when it was scored.
        self.unscored = {label: entry.unscored for label, entry in self.finished.items()}

    def survey(self, grid: Grid) -> Survey:
        preparation, wait = self.experiment.preparation(), self.experiment.cluster.wait
        # Only a site on its own machine has a policy to hold the methods against.
        far = self.experiment.cluster.address or self.experiment.data.path is None
        to_come = [one for one in self._trained_methods() if far and one.label not in self.finished]
        layout, planned = self.record.layout, self.record.schedule if self.updated else None
        pretrained = self.experiment.pretrained if self.experiment.zero_shot() else None
        seeds = Seeds(id=self.record.group, later=self.later_seeds) if self.record.group else None
        known = self.fingerprints.values() if far else ()
        survey = survey_sites(
            grid, preparation, self.fingerprints, layout, wait, to_come, planned, pretrained, seeds, known
        )
        if self.record.group and not survey.sites:
            raise InputError("All sites have too few days to train, so seeds would change nothing. Drop --seeds.")
        return survey

    def serve(self, grid: Grid) -> None:
        preparation, wait = self.experiment.preparation(), self.experiment.cluster.wait
        survey = with_neighbours(grid, self.survey(grid), preparation, self.paths, wait, self.record.layout)
        community = self._community(survey) if self.experiment.total else None
        tasks = [task for task in self._tasks(survey) if survey.sites and task.method.label not in self.finished]
        vetted = [self._vet(Link(grid, survey.clients, wait), task, survey) for task in tasks if task.method.is_trained]
        notes = (self.updated.notes if self.updated else []) + unprotected_warnings(self.experiment)
        survey = replace(
            survey, warnings=[*notes, *survey.warnings, *(text for one in vetted for text in one.warnings)]
        )
        self._tell(lambda observer: observer.on_survey(survey))
        self._to_come = {task.method.label for task in tasks}
        with single_threaded():
            for label in self.outdated:
                self._score_again(Link(grid, survey.clients, wait), label)
            for task in tasks:
                if not (task.method.is_trained or task.method.members):
                    self._run_untrained(Link(grid, survey.clients, wait), task)
            for one in vetted:
                self._run_method(Link(grid, survey.clients, wait), one)
            for task in tasks:
                if task.method.members:
                    self._run_ensemble(Link(grid, survey.clients, wait), task)
        if community and (not self.record.cell or community.to_sum(list(self.unscored))):
            gone = {client for clients in self.unscored.values() for client in clients}
            link = Link(grid, survey.clients, wait).subset({*survey.clients.values()} - gone)
            total = TotalOfSites(link, community, self.paths).on_the_test(list(self.unscored))
            self._tell(lambda observer: observer.on_total(total))

    def _community(self, survey: Survey) -> Community:
        """What would keep the sites from being added up is found before any training."""
        community = Community.of(self.record.but(layout=survey.layout, sites=survey.sites, young=survey.young))
        community.require_room_to_hide()
        if not self.record.cell and not community.to_sum([task.method.label for task in self._tasks(survey)]):
            raise InputError("Remote sites give no baseline to the total. Add a trained method, or drop --total.")
        if not community.is_in("test", community.rows_within("validation", "test")).any():
            raise InputError(
                "The sites' test periods have no time in common. Give readings that overlap, or drop --total."
            )
        return community

    def _trained_methods(self) -> list[Method]:
        methods = list(filter(self._is_asked, self.experiment.trained_methods()))
        return sharing_rounds(methods, self.paths.of_fit(BEFORE) if self.updated else None)

    def _is_asked(self, method: Method) -> bool:
        cell = self.record.cell
        return cell is None or cell.label == (method.label if method.scheme else None)

    def _tasks(self, survey: Survey) -> list[Task]:
        """Those that do not see the neighbours come first, as the others fall back on them."""
        experiment, layout = self.experiment, survey.layout
        task = partial(Task, preparation=experiment.preparation(), schedule=survey.schedule, seed=experiment.seed)
        alone = experiment.baselines(survey.baselines) + [AS_PRETRAINED] * bool(layout.pretrained)
        alone += map(self._as_before, experiment.without_neighbours())
        trained = [
            one.but(fallback=label_without_neighbours(one.model)) if layout.neighbours else one
            for one in self._trained_methods()
        ]
        return [
            *(task(layout=layout.but(neighbours=0), method=one) for one in alone if self._is_asked(one)),
            *(task(layout=layout, method=one) for one in trained + experiment.ensembles() if self._is_asked(one)),
        ]

    def _as_before(self, alone: Method) -> Method:
        """An update may lack the method whose model settings this one took."""
        if not self.updated:
            return alone
        return alone.but(models=FittedMethod.load(self.paths.of_fit(BEFORE), alone.label).task.method.models)

    def _vet(self, link: Link, task: Task, survey: Survey) -> VettedTask:
        """A plug-in's model.json is written first, so that a resume can tell whether the model is still the same."""
        paths, label = fit_paths(task, self.paths), task.method.label
        earlier = FittedMethod.load(paths, label).task if paths.model_file(label).exists() else None
        if earlier:
            earlier.require_plugin("Give that plug-in, or start a new run.")
        vetted = vet(link, task, survey.sites, earlier)
        if vetted.task.plugin:
            FittedMethod(vetted.task).save(self.paths, {})
        return vetted

    def _score_again(self, link: Link, label: str) -> None:
        """So that it has the same rows as the methods to come."""
        fitted, file = FittedMethod.load(self.paths, label), self.paths.shared_model(label)
        link.tally.given_up = self._nodes_unscored(link, [label])
        scores = score_method(
            link, fitted, load_weights(file) if file.exists() else {}, self.paths, bool(self._to_come)
        )
        self._tell(lambda observer: observer.on_rescored(label, scores))

    def _nodes_unscored(self, link: Link, labels: list[str]) -> set[int]:
        gone = {name for label in labels for name in self.unscored.get(label, ())}
        return {node for node, name in link.clients.items() if name in gone}

    def _run_untrained(self, link: Link, task: Task) -> None:
        """A baseline, the pretrained model or an ensemble, which the sites work out themselves."""
        self._tell(lambda observer: observer.on_method_start(task.method, 0, []))
        for fit in range(task.fits):
            result = self._settle(link, FittedMethod(task.but(fit=fit)), {})
        assert result is not None
        self._tell(lambda observer: observer.on_method_end(task.method, result))

    def _run_ensemble(self, link: Link, task: Task) -> None:
        members = [label for label in task.method.members if label not in self._failed]
        if not members:
            reason = f"{task.method.label}: none of its members has finished."
            self._tell(lambda observer: observer.on_method_failed(task.method, reason, {}))
            return
        # A client that lacks a member's model has no ensemble.
        link.tally.given_up = self._nodes_unscored(link, members)
        self._run_untrained(link, task.with_method(members=members))

    def _run_method(self, link: Link, vetted: VettedTask) -> None:
        method, aside = vetted.task.method, Tally(given_up=link.tally.given_up)
        as_shared = method.but(label=shared_label(method.label))
        fits = Fits(
            link,
            vetted,
            self.paths,
            on_start=lambda *progress: self._tell(lambda observer: observer.on_method_start(method, *progress)),
            on_round=lambda record: self._tell(lambda observer: observer.on_round(method, record)),
        )
        try:
            if method.fallback in self._failed:
                raise DivergedError(f"it would fall back on {method.fallback}, which has failed.")
            for scheme, task, shared in fits:
                result = self._settle(link, FittedMethod(task, scheme.personal, scheme.clusters), shared)
                if method.capabilities.reports_shared:
                    fitted = FittedMethod(task.with_method(label=as_shared.label), False, scheme.clusters)
                    of_shared = self._settle(replace(link, tally=aside), fitted, shared)
        except DivergedError as error:
            reason, spent = f"{method.label}: {error}", self._with_earlier_account(method, fits.spent())
            if method.privacy.on:
                reason += " If the noise is to blame, lower privacy.clip, raise the epsilon, or add clients."
            if "epsilon" in spent:
                reason += f" It has spent epsilon {math.ceil(100 * spent['epsilon'] - 1e-6) / 100:g} all the same."
            self._failed.add(method.label)
            self._tell(lambda observer: observer.on_method_failed(method, reason, spent))
            return
        assert result is not None
        details = self._with_earlier_account(method, scheme.details() | fits.details() | result.details)
        details |= {"attackers": attackers} if (attackers := method.faults.named_attackers) else {}
        result = replace(result, history=fits.history, details=details)
        # The method itself is reported last: a resume skips it from then on.
        if method.capabilities.reports_shared and of_shared:
            self._tell(lambda observer: observer.on_method_start(as_shared, 0, fits.history))
            its = replace(result, scores=of_shared.scores, details=details | {"shared_model_of": method.label})
            self._tell(lambda observer: observer.on_method_end(as_shared, its))
        self._tell(lambda observer: observer.on_method_end(method, result))

    def _with_earlier_account(self, method: Method, details: dict[str, Any]) -> dict[str, Any]:
        earlier = self.updated.spent.get(method.label) if self.updated else None
        return earlier.added_to(details) if earlier and details else details

    def _settle(self, link: Link, fitted: FittedMethod, shared: Arrays) -> MethodResult | None:
        """Stores a fit. After the last one, the method is scored."""
        fitted.save(self.paths, shared)
        if not fitted.task.is_last_fit:
            hand_over(link, fitted, shared)
            return None
        self._to_come.discard(fitted.task.method.label)
        scores, tally = score_method(link, fitted, shared, self.paths, bool(self._to_come - self._failed)), link.tally
        unscored = self.unscored[fitted.task.method.label] = sorted(link.clients[node] for node in tally.given_up)
        absences = {"missed": tally.missed, "void_rounds": sorted({*tally.void}), "unscored": unscored}
        return MethodResult(
            [], scores, tally.bytes_up, tally.bytes_down, {key: who for key, who in absences.items() if who}
        )

    def _tell(self, event: Callable[[Observer], None]) -> None:
        for observer in self.observers:
            event(observer)
