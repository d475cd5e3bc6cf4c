"""A method's finished models on disk."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.loading import as_stored
from fl_energy.config.plugins import GIVE_PLUGIN, load_installed_plugins
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.weather.public import PublicWeather, unpacked
from fl_energy.data.windows.schedule import beside_layout, within_layout
from fl_energy.errors import InputError
from fl_energy.models import family_of
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.trees.ensemble import with_reserved_names
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Arrays, Snapshot, read_json, write_json
from fl_energy.training.task import BEFORE, Task


def save_weights(path: Path, weights: Arrays) -> None:
    Snapshot({"weights": weights}).save(path)


def load_weights(path: Path) -> Arrays:
    return Snapshot.load(path).groups["weights"]


def fit_paths(task: Task, paths: RunPaths) -> RunPaths:
    return paths.of_fit(None if task.is_last_fit else task.fit)


def load_profile(file: Path) -> Profile:
    return Profile.model_validate(read_json(file)["profile"])


def stored_tick(paths: RunPaths, site: str) -> pd.Timestamp | None:
    """A run that is read again keeps its clock, which an earlier release may have set by summer time."""
    with suppress(InputError, OSError, ValueError):
        return load_profile(paths.profile(site)).tick
    return None


def save_profile(file: Path, site: str, profile: Profile) -> None:
    write_json(file, {"site": site, "profile": profile.model_dump(mode="json")})


def previous_personal_models(task: Task, paths: RunPaths, site: str) -> list[Arrays]:
    """A newcomer has none."""
    files = (paths.of_fit(fit).personal_model(task.method.label, site) for fit in task.goes_on_from)
    return [to_go_on_from(task, load_weights(file)) for file in files if file.exists()]


def to_go_on_from(task: Task, weights: Arrays) -> Arrays:
    return weights if family_of(task.method.model) == "networks" else with_reserved_names(weights)


def stored_public(paths: RunPaths, layout: Layout, preparation: Preparation) -> PublicWeather:
    arrays = load_weights(paths.public_weather) if layout.public_sources else {}
    return unpacked(arrays, layout.public_sources, preparation.features.public)


def of_clusters(models: list[Arrays]) -> Arrays:
    return {f"cluster {cluster}:{name}": array for cluster, model in enumerate(models) for name, array in model.items()}


def by_cluster(weights: Arrays) -> list[Arrays]:
    """Without clusters, a list of one."""
    models: dict[int, Arrays] = {}
    for key, array in weights.items():
        cluster, _, name = key.removeprefix("cluster ").rpartition(":")
        models.setdefault(int(cluster or 0), {})[name] = array
    return [models[cluster] for cluster in sorted(models)] or [{}]


@dataclass(frozen=True)
class FittedMethod:
    """What forecasting needs to know about a finished method."""

    task: Task
    # Each site forecasts with weights of its own, not the shared ones.
    personal: bool = False
    # By client, where clusters have a shared model each.
    clusters: dict[str, int] = field(default_factory=dict)

    def save(self, paths: RunPaths, shared: Arrays) -> None:
        label, paths = self.task.method.label, fit_paths(self.task, paths)
        if shared:
            save_weights(paths.shared_model(label), shared)
        facts = {"personal": self.personal, "clusters": self.clusters}
        write_json(paths.model_file(label), within_layout(self.task.model_dump(mode="json")) | facts)

    @classmethod
    def load(cls, paths: RunPaths, label: str) -> "FittedMethod":
        stored = beside_layout(read_json(paths.model_file(label)))
        personal, clusters = stored.pop("personal"), stored.pop("clusters")
        settings = {
            key: as_stored(stored[key], part) for key, part in (("preparation", Preparation), ("method", Method))
        }
        return cls(Task.model_validate(stored | settings), personal, clusters)

    def require_plugins(self, paths: RunPaths) -> None:
        for label in self.task.method.members:
            FittedMethod.load(paths, label).require_plugins(paths)
        if self.task.plugin:
            load_installed_plugins()
            self.task.require_plugin(GIVE_PLUGIN)

    def has_own_model(self, paths: RunPaths, site: str) -> bool:
        """Beside a shared model, it is the one that the site kept through an update."""
        file = fit_paths(self.task, paths).personal_model(self.task.method.label, site)
        return self.personal or file.exists()

    def weights_for(self, paths: RunPaths, site: str, client: str) -> Arrays:
        """A baseline or an ensemble has none."""
        label, paths = self.task.method.label, fit_paths(self.task, paths)
        if not self.task.method.is_trained:
            return {}
        if self.has_own_model(paths, site):
            return load_weights(paths.personal_model(label, site))
        return by_cluster(load_weights(paths.shared_model(label)))[self.clusters.get(client, 0)]


class ModelStore:
    """A run's fitted methods and shared models, each loaded once for all sites."""

    def __init__(self, paths: RunPaths) -> None:
        self.paths = paths
        self._fitted: dict[tuple[str, int | None], FittedMethod] = {}
        self._shared: dict[tuple[str, int, int], Forecaster] = {}

    def fitted(self, label: str, fit: int | None = None) -> FittedMethod:
        """By default of the last fit."""
        if fit is not None and fit == self.fitted(label).task.fit:
            fit = None
        if (label, fit) not in self._fitted:
            self._fitted[label, fit] = FittedMethod.load(self.paths.of_fit(fit), label)
        return self._fitted[label, fit]

    def task_as_asked(self, label: str) -> Task:
        """Later fits have fewer rounds and a lower rate."""
        return self.fitted(label, BEFORE if self.fitted(label).task.schedule.update else 0).task

    def model(self, fitted: FittedMethod, site: str, client: str) -> Forecaster | None:
        task = fitted.task
        if not task.method.is_trained:
            return None
        if fitted.has_own_model(self.paths, site):
            return task.scratch_model().load_weights(fitted.weights_for(self.paths, site, client))
        key = task.method.label, task.fit, fitted.clusters.get(client, 0)
        if key not in self._shared:
            self._shared[key] = task.new_model().load_weights(fitted.weights_for(self.paths, site, client))
        return self._shared[key]
