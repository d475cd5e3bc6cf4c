"""A method's finished models on disk, and forecasts from them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fl_energy.data.features import SiteFeatures
from fl_energy.federation.messages import Task
from fl_energy.federation.paths import RunPaths
from fl_energy.models.baselines import baseline_forecast
from fl_energy.storage import Arrays, Snapshot, read_json, write_json

# From a site's features and origins to forecasts in the data's unit: a row per origin, a column per lead.
Predictor = Callable[[SiteFeatures, np.ndarray], np.ndarray]


def save_weights(path: Path, weights: Arrays) -> None:
    Snapshot({"weights": weights}).save(path)


def load_weights(path: Path) -> Arrays:
    return Snapshot.load(path).groups["weights"]


def save_card(paths: RunPaths, task: Task, personal: bool) -> None:
    """`personal` says that each site forecasts with weights of its own, not the shared ones."""
    write_json(paths.model_card(task.method.label), task.model_dump(mode="json") | {"personal": personal})


def load_card(paths: RunPaths, label: str) -> tuple[Task, bool]:
    card = read_json(paths.model_card(label))
    personal = card.pop("personal")
    return Task.model_validate(card), personal


def predictor(task: Task, weights: Arrays) -> Predictor:
    if task.method.scheme is None:
        kind = task.preparation.data.kind
        return lambda features, origins: baseline_forecast(task.method.model, features, origins, kind)
    model = task.new_model().load_weights(weights)
    return lambda features, origins: features.to_readings(model.predict(features.windows.at(origins)), origins)
