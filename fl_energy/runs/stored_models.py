"""A method's finished models on disk."""

from dataclasses import dataclass, field
from pathlib import Path

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.loading import as_stored
from fl_energy.config.plugins import GIVE_PLUGIN, load_installed_plugins
from fl_energy.data.layout import Layout
from fl_energy.data.public_weather import PublicWeather, unpacked
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Arrays, Snapshot, read_json, write_json
from fl_energy.training.task import Task


def save_weights(path: Path, weights: Arrays) -> None:
    Snapshot({"weights": weights}).save(path)


def load_weights(path: Path) -> Arrays:
    return Snapshot.load(path).groups["weights"]


def fit_paths(task: Task, paths: RunPaths) -> RunPaths:
    return paths.of_fit(None if task.is_last_fit else task.fit)


def previous_personal_model(task: Task, paths: RunPaths, site: str) -> Arrays:
    return load_weights(paths.of_fit(task.fit - 1).personal_model(task.method.label, site))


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
class Card:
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
        write_json(paths.model_card(label), self.task.model_dump(mode="json") | facts)

    @classmethod
    def load(cls, paths: RunPaths, label: str) -> "Card":
        stored = read_json(paths.model_card(label))
        personal, clusters = stored.pop("personal"), stored.pop("clusters")
        settings = {
            key: as_stored(stored[key], part) for key, part in (("preparation", Preparation), ("method", Method))
        }
        return cls(Task.model_validate(stored | settings), personal, clusters)

    def require_plugins(self, paths: RunPaths) -> None:
        for label in self.task.method.members:
            Card.load(paths, label).require_plugins(paths)
        if self.task.plugin:
            load_installed_plugins()
            self.task.require_plugin(GIVE_PLUGIN)

    def weights_for(self, paths: RunPaths, site: str, client: str) -> Arrays:
        """A baseline or an ensemble has none."""
        label, paths = self.task.method.label, fit_paths(self.task, paths)
        if self.personal:
            return load_weights(paths.personal_model(label, site))
        if self.task.method.scheme is None or self.task.method.members:
            return {}
        return by_cluster(load_weights(paths.shared_model(label)))[self.clusters.get(client, 0)]
