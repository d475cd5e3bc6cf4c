"""One trial: a whole federation, scored on validation only. Unless sites are pinned, it runs in one process."""

import json
import shutil
import tempfile
import traceback
import uuid
from collections.abc import Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import cast

import pandas as pd
from flwr.serverapp import Grid

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import load_experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.errors import InputError, RunError
from fl_energy.federation.client.site_state import FORGET
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.neighbours.at_server import with_neighbours
from fl_energy.federation.protocol.link import Link, NamingTheRun, Tally
from fl_energy.federation.protocol.messages import TaskRequest
from fl_energy.federation.schemes.scheme import Scheme
from fl_energy.federation.server.method_checks import check_methods
from fl_energy.federation.server.rounds import RoundLoop
from fl_energy.federation.server.scoring import validate_method
from fl_energy.federation.server.survey import survey_sites
from fl_energy.federation.server.vetting import VettedTask, vet
from fl_energy.federation.total.tested_total import TotalOfSites
from fl_energy.forecasting.community.roster import Community
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.observer import Survey
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RunRecord
from fl_energy.runs.site_log import LOG, with_causes_from
from fl_energy.runs.stored_models import FittedMethod
from fl_energy.runtime.inline import inline_grid
from fl_energy.runtime.ray_actors import actor_grid
from fl_energy.runtime.tune_trials import Report, this_node
from fl_energy.training.task import Task
from fl_energy.workflows.placement import place_clients
from fl_energy.workflows.remote.far_sites import grid_of_members
from fl_energy.workflows.remote.node_client import TRIALS
from fl_energy.workflows.remote.roll_call import call_the_roll


class TrialWorker:
    """Keeps its clients, and with them the sites' prepared data, from one trial to the next."""

    def __init__(self, plugins: Parcel, study_id: str = "") -> None:
        self._plugins, self._study_id = plugins, study_id
        self._scratch = tempfile.TemporaryDirectory()
        self._paths = RunPaths(Path(self._scratch.name))
        self._actors = ExitStack()
        self._clients: tuple[object, Grid] | None = None
        self._surveyed: tuple[object, Survey] | None = None
        # What the fold at hand has cost, with a round that failed.
        self._spent: Report = {}

    def __call__(self, description: str) -> Iterator[Report]:
        """A report per round, then one with `done` and either `scores` or `error`."""
        trial, self._spent = json.loads(description), {}
        try:
            self._plugins.open()
            experiment = load_experiment(trial["base"], trial["settings"])
            check_methods(experiment, whole=False)
            folds: list[dict[str, float]] = []
            for fold, seed in product(range(1, trial["folds"] + 1), experiment.seeds or [experiment.seed]):
                split = experiment.split.but(fold=(fold, trial["folds"])) if trial["folds"] > 1 else experiment.split
                with self.with_causes():
                    one = experiment.but(split=split, seed=seed, seeds=None)
                    folds.append((yield from self._train(one, len(folds) + 1)))
            where = {} if experiment.cluster.hub else {"node": this_node()}
            yield {"done": True, **where, "scores": pd.DataFrame(folds).mean().to_dict()}
        except (InputError, RunError) as error:
            # A node that is gone would fail all trials to come, and they would use up the budget.
            if isinstance(error, RunError) and trial["base"]["cluster"].get("hub"):
                raise
            yield {"done": True, "error": str(error)} | self._spent
        except Exception:
            yield {"done": True, "error": traceback.format_exc()} | self._spent

    def with_causes(self) -> AbstractContextManager[None]:
        return with_causes_from(self._paths.root / LOG)

    def survey(self, experiment: Experiment, known: Iterable[str] = ()) -> tuple[Grid, Survey]:
        whose = experiment.data, [method.capabilities.pools_readings for method in experiment.trained_methods()]
        if self._clients is None or self._clients[0] != whose:
            self._clients, self._surveyed = (whose, self._new_grid(experiment)), None
        grid, preparation = self._clients[1], experiment.preparation()
        pretrained = experiment.pretrained if experiment.zero_shot() else None
        if self._surveyed is None or self._surveyed[0] != (preparation, pretrained):
            survey = survey_sites(
                grid, preparation, {}, wait=experiment.cluster.wait, pretrained=pretrained, known=known
            )
            if not survey.sites:
                raise InputError("All sites have too few days to train and validate, so there is nothing to tune.")
            self._surveyed = (
                (preparation, pretrained),
                with_neighbours(grid, survey, preparation, self._paths, experiment.cluster.wait),
            )
        return grid, self._surveyed[1]

    def vetted(self, experiment: Experiment) -> tuple[Link, VettedTask]:
        grid, survey = self.survey(experiment)
        (method,) = experiment.trained_methods()
        basis = partial(Task, preparation=experiment.preparation(), layout=survey.layout, schedule=survey.schedule)
        task = basis(method=method, seed=experiment.seed)
        link = Link(grid, survey.clients, experiment.cluster.wait)
        # On a link of its own, so that its bytes are not the trial's.
        return link, vet(replace(link, tally=Tally()), task, survey.sites)

    def close(self) -> None:
        self._actors.close()

    def _new_grid(self, experiment: Experiment) -> Grid:
        self.close()
        own_id = f"{TRIALS}{uuid.uuid4().hex[:8]}"
        if experiment.cluster.hub:
            grid = grid_of_members(experiment.cluster, call_the_roll(experiment), self._study_id)
            return cast(Grid, NamingTheRun(cast(Grid, self._actors.enter_context(closing(grid))), own_id))
        by_run, placement = place_clients(experiment, {own_id: self._paths})
        clients = [replace(client, scratch=True) for client in by_run[own_id]]
        if not any(placement.labels):
            return inline_grid(build_client_app({"": clients}, self._plugins), len(clients))
        clients = [
            replace(one, paths=RunPaths.of_remote_client(own_id, one.name), remote=True, forecasts=None)
            for one in clients
        ]
        # Trials hold the CPUs, so actors that asked for more would wait for ever.
        cluster = placement.cluster.model_copy(update={"cpus": 0, "gpus": 0})
        placement = replace(placement, cluster=cluster, shared_paths=placement.shared_paths[1:])
        return self._actors.enter_context(actor_grid(build_client_app({"": clients}, self._plugins), placement))

    def _train(self, experiment: Experiment, fold: int) -> Generator[Report, None, dict[str, float]]:
        """Under several seeds, each of a fold counts as a fold."""
        link, vetted = self.vetted(experiment)
        task, label = vetted.task, vetted.task.method.label
        shutil.rmtree(self._paths.checkpoints(label), ignore_errors=True)
        replace(link, tally=Tally()).ask(FORGET, TaskRequest(task=task))
        scheme = vetted.scheme(link, self._paths)
        loop = RoundLoop(scheme, self._paths.server_checkpoint(label))
        try:
            with single_threaded():
                for record in loop.play():
                    yield {"fold": fold, "last": loop.finished} | record.values(of_clients=True) | _spent(scheme)
        finally:
            self._spent = {"fold": fold} | _spent(scheme)
        scores = validate_method(
            link, FittedMethod(task, scheme.personal, scheme.clusters), scheme.finish(), self._paths
        )
        if experiment.prices.are_given:
            survey = self.survey(experiment)[1]
            stored = RunRecord.begin(experiment, []).but(layout=survey.layout, sites=survey.sites, young=survey.young)
            (community := Community.of(stored)).require_room_to_hide()
            total = TotalOfSites(replace(link, tally=Tally()), community, self._paths)
            scores["cost"] = total.cost_on_validation(label)
        return scores | {
            "bytes": link.tally.bytes_up + link.tally.bytes_down,
            "seconds": sum(one.seconds for one in loop.history),
        }


def _spent(scheme: Scheme) -> dict[str, float]:
    """By the rounds so far. What leaves without a guarantee has no bound."""
    if not scheme.task.method.sends:
        return {}
    if not (scheme.task.method.privacy.on and "epsilon" in (details := scheme.details())):
        return {"unbounded": 1}
    return {"epsilon": details["epsilon"], "delta": details["delta"]}
