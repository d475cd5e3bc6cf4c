"""A method's finished models on disk, and forecasts from them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fl_energy.config.plugins import GIVE_PLUGIN, load_installed_plugins
from fl_energy.data.features import SiteFeatures
from fl_energy.evaluation.calibration import apply_shifts, fit_shifts
from fl_energy.models.baselines import baseline_forecast
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Arrays, Snapshot, read_json, write_json
from fl_energy.training.task import Task


def save_weights(path: Path, weights: Arrays) -> None:
    Snapshot({"weights": weights}).save(path)


def load_weights(path: Path) -> Arrays:
    return Snapshot.load(path).groups["weights"]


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
        label = self.task.method.label
        if shared:
            save_weights(paths.shared_model(label), shared)
        facts = {"personal": self.personal, "clusters": self.clusters}
        write_json(paths.model_card(label), self.task.model_dump(mode="json") | facts)

    @classmethod
    def load(cls, paths: RunPaths, label: str) -> "Card":
        stored = read_json(paths.model_card(label))
        personal, clusters = stored.pop("personal"), stored.pop("clusters")
        return cls(Task.model_validate(stored), personal, clusters)

    def require_plugin(self) -> None:
        if self.task.plugin:
            load_installed_plugins()
            self.task.require_plugin(GIVE_PLUGIN)

    def weights_for(self, paths: RunPaths, site: str, client: str) -> Arrays:
        """A baseline has none."""
        label = self.task.method.label
        if self.personal:
            return load_weights(paths.personal_model(label, site))
        if self.task.method.scheme is None:
            return {}
        return by_cluster(load_weights(paths.shared_model(label)))[self.clusters.get(client, 0)]


class SitePredictor:
    """A method at one site. Forecasts are in the data's unit, by origin, lead and output.

    Networks are scratch space, so finish with one predictor before making the next.
    """

    def __init__(self, task: Task, weights: Arrays, features: SiteFeatures, paths: RunPaths) -> None:
        self.model = task.scratch_model().load_weights(weights) if task.method.scheme else None
        self._task, self._features = task, features
        self._levels = task.preparation.quantiles
        self._calibration = paths.calibration(task.method.label, features.series.site.name)

    def calibrate(self, origins: np.ndarray) -> np.ndarray:
        """Fit and store the quantiles' shifts on these origins, and return their forecasts."""
        raw, positions = self._raw(origins), self._features.lead_positions(origins)
        if self._levels:
            actual, by_day = self._features.actual[positions], self._features.daylight[positions]
            write_json(self._calibration, {"shifts": fit_shifts(actual, raw[..., 1:], by_day, self._levels).tolist()})
        return self._finished(raw, origins)

    def predict(self, origins: np.ndarray) -> np.ndarray:
        return self._finished(self._raw(origins), origins)

    def _raw(self, origins: np.ndarray) -> np.ndarray:
        features = self._features
        if self.model is not None:
            return features.profile.target.unscale(self.model.predict(features.windows.at(origins)).astype(float))
        # A baseline's quantiles are its point forecast, which calibration then spreads.
        point = baseline_forecast(self._task.method.model, features, origins, self._task.preparation.data.kind)
        return np.repeat(point[..., None], 1 + len(self._levels), axis=2)

    def _finished(self, raw: np.ndarray, origins: np.ndarray) -> np.ndarray:
        forecasts = raw.copy()
        if self._levels:
            by_day = self._features.daylight[self._features.lead_positions(origins)]
            forecasts[..., 1:] = apply_shifts(raw[..., 1:], by_day, np.array(read_json(self._calibration)["shifts"]))
        bounded = self._features.within_bounds(forecasts, origins)
        if self.model is None:
            bounded[..., 0] = raw[..., 0]
        return bounded
