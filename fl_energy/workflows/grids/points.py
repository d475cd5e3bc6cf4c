"""The experiment at each point of a grid, checked before any of them runs."""

import logging
from collections.abc import Callable
from itertools import product
from math import prod
from typing import Any

from pydantic_core import to_jsonable_python

from fl_energy.config.combinations import require_possible
from fl_energy.config.experiment import Experiment, MethodEntry
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.config.loading import at_point
from fl_energy.config.plugins import load_plugin_files
from fl_energy.config.registry import MODELS
from fl_energy.config.schemes import ENSEMBLE
from fl_energy.errors import InputError
from fl_energy.runs.stored_grid import PointRecord, in_words
from fl_energy.training.applicability import check_training_applies
from fl_energy.workflows.readiness import completed, with_plugins

log = logging.getLogger("fl_energy")
_MOST_POINTS = 10_000


def points_of(settings: Experiment, placed: Callable[[Experiment], Experiment] = lambda one: one) -> list[PointRecord]:
    """Each has the settings of a run with those values. `placed` gives it its name, folder and readings."""
    if prod(map(len, settings.grid.values())) > _MOST_POINTS:
        raise InputError(f"The grid has over {_MOST_POINTS:,} points. Make it coarser, or search it with a study.")
    every = [dict(zip(settings.grid, values, strict=True)) for values in product(*settings.grid.values())]
    experiments = [completed(placed(at_point(settings, values))) for values in every]
    if any(one.is_private for one in experiments):
        experiments = list(map(_beside_private_ones, experiments))
    load_plugin_files(experiments[0].plugins)
    possible = {entry.method for one in experiments for entry in one.method_entries() if not _obstacle(entry, one)}
    points = []
    for values, one in zip(every, experiments, strict=True):
        try:
            ready = with_plugins(_without_the_impossible(one, possible, values))
        except InputError as error:
            raise InputError(f"With {_described(values)}: {error}") from None
        points.append(PointRecord(values=to_jsonable_python(values), config=ready))
    return points


def _beside_private_ones(point: Experiment) -> Experiment:
    """As for the methods of one run, so that all have the same inputs."""
    point = point if point.is_private else point.but(privacy=PrivacySettings())
    return point.but(discreet=True) if point.discreet is None else point


def _obstacle(entry: MethodEntry, point: Experiment) -> str | None:
    try:
        for method in point.but(methods=[entry]).trained_methods():
            require_possible(method, point)
            if method.model in MODELS.entries:
                check_training_applies([method], whole=False)
        if entry.method == ENSEMBLE:
            point.but(methods=[*(one for one in point.method_entries() if one.method != ENSEMBLE), entry]).ensembles()
    except (InputError, ValueError) as error:
        return f"{str(error).rstrip('.')}."
    return None


def _without_the_impossible(point: Experiment, possible: set[str], values: dict[str, Any]) -> Experiment:
    """Crossing makes combinations that nobody asked for. A method that is `possible` nowhere is refused, though."""
    # Ensembles come last, as their members may go.
    for entry in sorted(point.method_entries(), key=lambda one: one.method == ENSEMBLE):
        if entry.method in possible and (reason := _obstacle(entry, point)):
            log.warning("Left out with %s: %s", _described(values), reason)
            point = point.but(methods=[one for one in point.method_entries() if one != entry])
    return point.but(methods=point.method_entries())


def _described(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={in_words(value)}" for key, value in to_jsonable_python(values).items())
