"""Trials on Ray Tune. A trial is a stream of reports from a worker that lasts, and that holds no actors of its own."""

import os
import tempfile
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol
from unittest import mock

import ray
from ray import tune
from ray.tune.schedulers import FIFOScheduler, TrialScheduler
from ray.tune.search import Searcher

from fl_energy.config.federation_settings import ClusterSettings
from fl_energy.errors import InputError
from fl_energy.runtime import Placement
from fl_energy.runtime.embedded_ray import ray_at
from fl_energy.runtime.ray_nodes import await_workers, waiting_advice

Report = dict[str, Any]
# Takes a trial's description. Its last report has "done" set.
Worker = Callable[[str], Iterator[Report]]

_QUIET = {
    # The study keeps its own record, and Ctrl-C should end it as it ends a run.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
    "TUNE_WARN_THRESHOLD_S": "600",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class TrialSource(Protocol):
    def next_trial(self, key: str) -> str | None:
        """A description for the worker, or None when there are no more."""

    def on_report(self, key: str, report: Report) -> bool:
        """Whether the trial goes on."""

    def on_crash(self, key: str) -> None: ...


@dataclass(frozen=True)
class WorkerRecipe:
    """Equal recipes share one Worker in each process."""

    kind: Callable[[Any], Worker]
    argument: Hashable


def run_trials(
    source: TrialSource, worker: WorkerRecipe, cluster: ClusterSettings, noun: str = "trial", key: str = "resources"
) -> None:
    """The CPUs and GPUs of `cluster` are those of one trial. The user knows it as `noun`, and sets them by `key`."""
    cpus, gpus = cluster.cpus, cluster.gpus
    with ray_at(cluster.address), mock.patch.dict(os.environ, _QUIET), tempfile.TemporaryDirectory() as scratch:
        # One is enough: the trials that Tune queues make an autoscaler add more.
        _require_room(Placement([None], cluster), noun, key)
        # Tune kills a worker that falls idle while no trial is queued, and a new one takes seconds to start.
        os.environ["TUNE_MAX_PENDING_TRIALS_PG"] = str(max(int(ray.cluster_resources()["CPU"] // cpus), 1))
        tune.Tuner(
            tune.with_resources(_Trial, {"cpu": cpus, "gpu": gpus}),
            tune_config=tune.TuneConfig(
                search_alg=_SourceAsSearcher(source, worker),
                scheduler=_SourceAsScheduler(source),
                num_samples=-1,
                reuse_actors=True,
            ),
            run_config=tune.RunConfig(
                storage_path=scratch, verbose=0, checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False)
            ),
        ).fit()


def _require_room(trial: Placement, noun: str, key: str) -> None:
    if await_workers(trial):
        return
    lack = f"{trial.cluster.cpus:g} CPUs and {trial.cluster.gpus:g} GPUs, and no node has both"
    for name, wanted in (("GPU", trial.cluster.gpus), ("CPU", trial.cluster.cpus)):
        if wanted > (most := max(node["Resources"].get(name, 0) for node in ray.nodes())):
            lack = f"{wanted:g} {name}s, and no node has over {most:g}"
    raise InputError(f"A {noun} asks for {lack}. Lower {key}.{waiting_advice(trial)}")


def this_node() -> str:
    return ray.util.get_node_ip_address()


@cache
def _worker_of_this_process(worker: WorkerRecipe) -> Worker:
    return worker.kind(worker.argument)


class _Trial(tune.Trainable):
    def setup(self, config: dict[str, Any]) -> None:
        self._reports = _worker_of_this_process(config["worker"])(config["description"])

    def step(self) -> Report:
        report = next(self._reports)
        return {"report": [report], "done": report.get("done", False)}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.setup(new_config)
        return True


class _SourceAsSearcher(Searcher):
    def __init__(self, source: TrialSource, worker: WorkerRecipe) -> None:
        super().__init__()
        self._source, self._worker = source, worker

    def suggest(self, trial_id: str) -> Any:
        description = self._source.next_trial(trial_id)
        return Searcher.FINISHED if description is None else {"worker": self._worker, "description": description}

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if error:
            self._source.on_crash(trial_id)
        elif result and result["done"] and result["report"][0].get("done"):
            self._source.on_report(trial_id, result["report"][0])

    def save(self, checkpoint_path: str) -> None:
        """Nothing to save: the source has its own storage."""

    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles its settings, to restore a run from. The source is live, and resumes by itself.
        return vars(self) | {"_source": None}


class _SourceAsScheduler(FIFOScheduler):
    def __init__(self, source: TrialSource) -> None:
        super().__init__()
        self._source = source

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        goes_on = self._source.on_report(trial.trial_id, result["report"][0])
        return TrialScheduler.CONTINUE if goes_on else TrialScheduler.STOP

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}
