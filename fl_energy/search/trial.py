"""One trial: a whole federation within one process, scored on validation only."""

import json
import shutil
import tempfile
import traceback
from collections.abc import Generator, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from flwr.serverapp import Grid

from fl_energy.config import Experiment
from fl_energy.config_loading import load_experiment
from fl_energy.errors import InputError, RunError
from fl_energy.experiment import client_settings
from fl_energy.federation.client_app import build_client_app
from fl_energy.federation.link import Link
from fl_energy.federation.messages import Task
from fl_energy.federation.paths import RunPaths
from fl_energy.federation.rounds import RoundLoop
from fl_energy.federation.schemes import SCHEMES
from fl_energy.federation.scoring import validate_method
from fl_energy.federation.server_app import check_methods
from fl_energy.federation.survey import Survey, survey_sites
from fl_energy.models.base import single_threaded
from fl_energy.runtime.inline import inline_grid

Report = dict[str, Any]


def describe_trial(base: Experiment, settings: dict[str, Any], folds: int) -> str:
    return json.dumps({"base": base.model_dump(mode="json"), "settings": settings, "folds": folds})


class TrialWorker:
    """Keeps its clients, and with them the sites' prepared data, from one trial to the next."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        self._paths = RunPaths(Path(self._scratch.name))
        self._clients: tuple[object, Grid] | None = None
        self._surveyed: tuple[object, Survey] | None = None

    def __call__(self, description: str) -> Iterator[Report]:
        """A report per round, then one with `done` and either `scores` or `error`."""
        trial = json.loads(description)
        try:
            experiment = load_experiment(trial["base"], trial["settings"])
            check_methods(experiment)
            folds = []
            for fold in range(1, trial["folds"] + 1):
                on_fold = load_experiment(experiment, {"split.fold": [fold, trial["folds"]]})
                folds.append((yield from self._train(on_fold if trial["folds"] > 1 else experiment, fold)))
            yield {"done": True, "scores": pd.DataFrame(folds).mean().to_dict()}
        except (InputError, RunError) as error:
            yield {"done": True, "error": str(error)}
        except Exception:
            yield {"done": True, "error": traceback.format_exc()}

    def survey(self, experiment: Experiment) -> tuple[Grid, Survey]:
        whose = (
            experiment.data,
            [SCHEMES[str(method.scheme)].pools_readings for method in experiment.trained_methods()],
        )
        if self._clients is None or self._clients[0] != whose:
            clients = client_settings(experiment, self._paths)
            self._clients, self._surveyed = (whose, inline_grid(build_client_app(clients), len(clients))), None
        grid, preparation = self._clients[1], experiment.preparation()
        if self._surveyed is None or self._surveyed[0] != preparation:
            self._surveyed = preparation, survey_sites(grid, preparation, {})
        return grid, self._surveyed[1]

    def _train(self, experiment: Experiment, fold: int) -> Generator[Report, None, dict[str, float]]:
        grid, survey = self.survey(experiment)
        (method,) = experiment.trained_methods()
        task = Task(preparation=experiment.preparation(), layout=survey.layout, method=method, seed=experiment.seed)
        checkpoints, link = self._paths.checkpoints(method.label), Link(grid, survey.clients)
        shutil.rmtree(checkpoints, ignore_errors=True)
        scheme = SCHEMES[str(method.scheme)](link, task, checkpoints)
        loop = RoundLoop(scheme, self._paths.server_checkpoint(method.label))
        with single_threaded():
            for record in loop.play():
                yield {"fold": fold, "last": loop.finished} | asdict(record)
        scores = validate_method(link, task, scheme.finish(), scheme.personal)
        return scores | {"bytes": link.bytes_up + link.bytes_down, "seconds": sum(one.seconds for one in loop.history)}
