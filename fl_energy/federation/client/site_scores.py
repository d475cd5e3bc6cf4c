"""A finished method at a client's sites. They keep the predictions and send scores."""

import time
from statistics import fmean
from typing import Any

import numpy as np

from fl_energy.data.features import SiteFeatures
from fl_energy.data.prepared import PreparedSite
from fl_energy.evaluation.diagnostics import describe_errors, permutation_importance
from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.evaluation.predictions import prediction_table
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.protocol.messages import Content
from fl_energy.models.baselines import persistence
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import Card, SitePredictor, load_weights
from fl_energy.storage import read_json, replacing, write_json
from fl_energy.training.task import Task

SCORE = "evaluate.score"

SCORE_VALIDATION = "evaluate.validation"


@client_action(SCORE)
def score_sites(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    paths, label, levels = participant.paths, task.method.label, task.preparation.quantiles
    scores: dict[str, dict[str, Any]] = {}
    seconds = 0.0
    for name, site in sites.items():
        features, origins = site.features, site.test.origins
        predictor, validation = _calibrated(paths, task, site, request)
        started = time.perf_counter()
        forecasts = predictor.predict(origins)
        seconds += time.perf_counter() - started
        with replacing(paths.site_predictions(label, name)) as scratch:
            rows = prediction_table(label, features, origins, forecasts, levels)
            rows.dropna(subset="actual").to_parquet(scratch, index=False)
        scores[name] = {
            "test": _score(task, features, origins, forecasts),
            "validation_nrmse": fmean(row["nrmse"] for row in validation if row["n"]),
            "diagnostics": {} if task.method.privacy.on else _diagnose(task, site, predictor, forecasts),
        }
    if participant.settings.remote:
        _keep_for_forecasts(participant, request, fmean(site["validation_nrmse"] for site in scores.values()))
    windows = sum(len(site.test) for site in sites.values())
    return Content(numbers={"seconds": seconds, "windows": windows}, facts={"sites": scores})


@client_action(SCORE_VALIDATION)
def score_validation(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    paths = participant.paths
    return Content(facts={"sites": {name: _calibrated(paths, task, site, request)[1] for name, site in sites.items()}})


def _keep_for_forecasts(participant: Participant, request: Content, validation_nrmse: float) -> None:
    """A remote client's folder holds all that `forecast` needs there."""
    record = participant.paths.site_record
    Card(request.task, request.facts["personal"]).save(participant.paths, request.arrays)
    methods = read_json(record)["methods"] if record.exists() else {}
    write_json(
        record, {"sites": list(participant.sites), "methods": methods | {request.task.method.label: validation_nrmse}}
    )


def _calibrated(
    paths: RunPaths, task: Task, site: PreparedSite, request: Content
) -> tuple[SitePredictor, list[dict[str, float]]]:
    """The site's predictor, and its scores on the validation period."""
    own_model = paths.personal_model(task.method.label, site.features.series.site.name)
    predictor = SitePredictor(
        task, load_weights(own_model) if request.facts["personal"] else request.arrays, site.features, paths
    )
    origins = site.validation.origins
    return predictor, _score(task, site.features, origins, predictor.calibrate(origins))


def _score(task: Task, features: SiteFeatures, origins: np.ndarray, forecasts: np.ndarray) -> list[dict[str, float]]:
    """A row per lead, from what was measured."""
    positions, levels, normaliser = (
        features.lead_positions(origins),
        task.preparation.quantiles,
        features.profile.normaliser,
    )
    actual, unchanged, rows = features.actual[positions], persistence(features, origins), []
    for lead in range(positions.shape[1]):
        cells = ~np.isnan(actual[:, lead]), lead
        row = {"lead": lead + 1} | score(actual[cells], forecasts[cells][:, 0], unchanged[cells], normaliser)
        if levels:
            by_day = features.daylight[positions[cells]]
            row |= score_quantiles(actual[cells], forecasts[cells][:, 1:], levels, by_day, normaliser)
        rows.append(row)
    return rows


def _diagnose(task: Task, site: PreparedSite, predictor: SitePredictor, forecasts: np.ndarray) -> dict[str, Any]:
    preparation = task.preparation
    found = describe_errors(site.features, site.test.origins, forecasts, preparation.quantiles, preparation.data.kind)
    if predictor.model is not None:
        found["importance"] = permutation_importance(
            predictor.model, site.validation, task.layout.input_groups(), task.seed
        )
    return found
