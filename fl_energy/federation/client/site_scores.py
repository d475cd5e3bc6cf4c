"""A finished method at a client's sites. They keep the predictions and send scores."""

import time
from statistics import fmean
from typing import Any

import numpy as np

from fl_energy.config.experiment import CLIMATOLOGY
from fl_energy.data.prepared import PreparedSite, fit_in_force
from fl_energy.evaluation.by_lead import Scoring, scored_cells
from fl_energy.evaluation.diagnostics import describe_errors, permutation_importance
from fl_energy.evaluation.predictions import prediction_table
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.permissions import Sends
from fl_energy.federation.client.site_updates import judge_update
from fl_energy.federation.protocol.messages import Content
from fl_energy.runs.predictors import Ensemble, SitePredictor, site_predictor, stored_predictor
from fl_energy.runs.stored_models import Card, Shelf, load_weights
from fl_energy.storage import read_json, replacing, write_json
from fl_energy.training.task import Task

KEEP_FIT = "evaluate.keep"
SCORE = "evaluate.score"
SCORE_VALIDATION = "evaluate.validation"


@client_action(KEEP_FIT, Sends.NOTHING)
def keep_fit(participant: Participant, request: Content) -> Content:
    """A remote client's folder holds all that `forecast` needs there. The others share the server's."""
    if participant.settings.remote:
        Card(request.task, request.facts["personal"]).save(participant.paths, request.arrays)
    return Content()


@client_action(SCORE, Sends.SCORES)
def score_sites(participant: Participant, request: Content) -> Content:
    """The request has the last fit. Each origin is forecast by the fit that was in force then."""
    task, label, levels = request.task, request.task.method.label, request.task.preparation.quantiles
    keep_fit(participant, request)
    shelf, client = Shelf(participant.paths), participant.settings.name
    scores: dict[str, dict[str, Any]] = {}
    seconds, windows = 0.0, 0
    for name, site in participant.prepared(task).items():
        features, origins, parts = site.features, site.test.origins, []
        fits, discretion = fit_in_force(features, task.layout, origins), participant.discretion(task, site, site.test)
        for fit in range(task.fit + 1):
            if fit < task.fit:
                predictor = stored_predictor(shelf.card(label, fit), features, shelf, client)
            else:
                predictor = _requested(participant, request, site, shelf)
            validated = predictor.calibrate(site.of_fit(fit))
            # Later fits validate on days of the test period, which must not choose a method.
            if fit == 0:
                validation_nrmse = _on_validation(participant, task, site, validated[..., :1])["nrmse"]
                insight = _insight(task, site, predictor) if discretion.diagnostics else {}
            started = time.perf_counter()
            parts += [predictor.predict(origins[fits == fit])] if fit in fits else []
            seconds += time.perf_counter() - started
        forecasts, windows = np.concatenate(parts), windows + len(origins)
        with replacing(participant.paths.site_predictions(label, name)) as scratch:
            table = prediction_table(label, features, origins, forecasts, levels, scored_cells(features, origins))
            table.to_parquet(scratch, index=False)
        if discretion.diagnostics:
            kind = task.preparation.data.kind
            insight = describe_errors(features, origins, forecasts, levels, kind, discretion.fewest_rows) | insight
        scores[name] = {
            "test": Scoring(features, origins, forecasts, levels, discretion, _copies_readings(task)).by_lead(),
            "validation_nrmse": validation_nrmse,
            "diagnostics": insight,
        }
        if task.layout.update and task.method.scheme:
            scores[name]["update"] = judge_update(shelf, label, site, client, forecasts, discretion).as_json()
    if participant.settings.remote:
        _note_for_forecasts(participant, label, fmean(site["validation_nrmse"] for site in scores.values()))
    return Content(numbers={"seconds": seconds, "windows": windows}, facts={"sites": scores})


@client_action(SCORE_VALIDATION, Sends.SCORES)
def score_validation(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    scores = {}
    for name, site in sites.items():
        validated = _requested(participant, request, site, Shelf(participant.paths)).calibrate(site)
        scores[name] = _on_validation(participant, task, site, validated)
    return Content(facts={"sites": scores})


def _on_validation(participant: Participant, task: Task, site: PreparedSite, forecasts: np.ndarray) -> dict[str, float]:
    levels, discretion = (
        task.preparation.quantiles[: forecasts.shape[2] - 1],
        participant.discretion(task, site, site.validation),
    )
    return Scoring(
        site.features, site.validation.origins, forecasts, levels, discretion, _copies_readings(task)
    ).mean_over_leads()


def _copies_readings(task: Task) -> bool:
    return task.method.scheme is None and task.method.model != CLIMATOLOGY


def _requested(participant: Participant, request: Content, site: PreparedSite, shelf: Shelf) -> SitePredictor:
    task, paths = request.task, participant.paths
    own_model = paths.personal_model(task.method.label, site.features.series.site.name)
    weights = load_weights(own_model) if request.facts["personal"] else request.arrays
    model = task.scratch_model().load_weights(weights) if task.method.is_trained else None
    return site_predictor(task, model, site.features, shelf, participant.settings.name)


def _note_for_forecasts(participant: Participant, label: str, validation_nrmse: float) -> None:
    record = participant.paths.site_record
    methods = read_json(record)["methods"] if record.exists() else {}
    write_json(record, {"sites": list(participant.sites), "methods": methods | {label: validation_nrmse}})


def _insight(task: Task, site: PreparedSite, predictor: SitePredictor) -> dict[str, Any]:
    """What a method's forecasts rest on."""
    if isinstance(predictor, Ensemble):
        return {"weights": predictor.weights()}
    if predictor.model is None:
        return {}
    return {
        "importance": permutation_importance(predictor.model, site.validation, task.layout.input_groups(), task.seed)
    }
