"""A finished method at a client's sites. They keep the predictions and send scores.

A simulated site's predictions lie in the run folder, and so it leaves its exact scores there too.
"""

import time
from dataclasses import asdict
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.config.experiment import CLIMATOLOGY
from fl_energy.config.schemes import CHRONOS, Sends
from fl_energy.data.windows.prepared import PreparedSite, fit_in_force
from fl_energy.evaluation.default_method import Candidate, default_method
from fl_energy.evaluation.diagnostics import describe_errors, permutation_importance
from fl_energy.evaluation.disclosure import DIGITS, significant
from fl_energy.evaluation.predictions import prediction_columns
from fl_energy.evaluation.site_scoring import Row, Scoring, scored_cells
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Content, Facts, MessageType, TaskRequest
from fl_energy.forecasting.predictors import Ensemble, SitePredictor, site_predictor, stored_predictor
from fl_energy.runs.record import SiteUpdate
from fl_energy.runs.run_tables import write_columns
from fl_energy.runs.stored_models import FittedMethod, ModelStore, load_weights, save_weights
from fl_energy.storage import Snapshot, copy_file, read_json, replacing, write_json
from fl_energy.training.task import BEFORE, Task


class ScoreRequest(TaskRequest):
    """Its arrays are the shared model, unless each site has its own."""

    personal: bool
    more_to_come: bool = False


class SiteScores(Facts):
    validation: dict[str, Any]
    # Of the test period: over all rows, and by lead.
    overall: dict[str, Any] = {}
    test: list[dict[str, Any]] = []
    diagnostics: dict[str, Any] = {}
    update: dict[str, Any] | None = None


class Scored(Content):
    """Its numbers are the seconds that predicting took, and the windows. A number's size on the wire never varies."""

    sites: dict[str, SiteScores]


KEEP_FIT = MessageType("evaluate.keep", ScoreRequest, Content, Sends.NOTHING)
SCORE = MessageType("evaluate.score", ScoreRequest, Scored, Sends.SCORES)
SCORE_VALIDATION = MessageType("evaluate.validation", ScoreRequest, Scored, Sends.SCORES)


@answers(KEEP_FIT)
def keep_fit(participant: Participant, request: ScoreRequest) -> Content:
    """A remote client's folder holds all that `forecast` needs there. The others share the server's."""
    if participant.settings.remote:
        FittedMethod(request.task, request.personal).save(participant.paths, request.arrays)
    return Content()


@answers(SCORE)
def score_sites(participant: Participant, request: ScoreRequest) -> Scored:
    """The request has the last fit. Each origin is forecast by the fit that was in force then."""
    task, label, levels = request.task, request.task.method.label, request.task.preparation.quantiles
    keep_fit(participant, request)
    store, client, sites = ModelStore(participant.paths), participant.settings.name, participant.prepared(task)
    scores, seconds, windows, validations, tested = {}, 0.0, 0, [], {}
    for name, site in sites.items():
        features, origins, parts = site.features, site.test.origins, []
        fits, discretion = fit_in_force(features, task.schedule, origins), participant.discretion(task, site, site.test)
        for fit in range(task.fit + 1):
            if fit < task.fit:
                predictor = stored_predictor(store.fitted(label, fit), features, store, client)
            else:
                predictor = _requested(participant, request, site, store)
            validated = predictor.calibrate(site.of_fit(fit))
            # Later fits validate on days of the test period, which must not choose a method.
            if fit == 0:
                first_validated = validated
                validation, told_validation = _on_validation(participant, task, site, validated)
                insight = _insight(task, site, predictor) if discretion.diagnostics else {}
            started = time.perf_counter()
            parts += [predictor.predict(origins[fits == fit])] if fit in fits else []
            seconds += time.perf_counter() - started
        forecasts, windows = np.concatenate(parts), windows + len(origins)
        rows = prediction_columns(label, features, origins, forecasts, levels, scored_cells(features, origins))
        write_columns(participant.paths.site_predictions(label, name), rows)
        _keep_for_the_total(participant, task, site, [site.validation.origins, origins], [first_validated, forecasts])
        if discretion.diagnostics:
            kind = task.preparation.data.kind
            insight = describe_errors(features, origins, forecasts, levels, kind, discretion.fewest_rows) | insight
        test = Scoring(features, origins, forecasts, levels, discretion, _copies_readings(task))
        update = None
        if participant.settings.inherited and task.method.scheme:
            update = judge_update(store, label, site, client, test.overall["nrmse"]).as_json()
        exact = SiteScores(overall=test.overall, test=test.by_lead, validation=_losses(validation), update=update)
        _leave_in_the_run_folder(participant, label, name, exact)
        scores[name] = SiteScores(
            overall=(overall := test.disclosed(test.overall)),
            test=test.disclosed_by_lead(),
            validation=_losses(told_validation),
            diagnostics=insight,
            update=update and _as_coarse_as(overall, update),
        )
        validations.append(validation)
        tested[name] = {"from": site.summary()["periods"]["test"][0], "nrmse": test.overall["nrmse"]}
    if participant.settings.remote:
        _note_for_forecasts(participant, request, validations, tested, fmean(map(_validation_days, sites.values())))
    return Scored(sites=scores, numbers={"seconds": seconds, "windows": windows})


@answers(SCORE_VALIDATION)
def score_validation(participant: Participant, request: ScoreRequest) -> Scored:
    task, scores = request.task, {}
    for name, site in participant.prepared(task).items():
        validated = _requested(participant, request, site, ModelStore(participant.paths)).calibrate(site)
        _keep_for_the_total(participant, task, site, [site.validation.origins], [validated])
        exact, told = _on_validation(participant, task, site, validated)
        _leave_in_the_run_folder(participant, task.method.label, name, SiteScores(validation=exact))
        scores[name] = SiteScores(validation=told)
    return Scored(sites=scores)


def _keep_for_the_total(
    participant: Participant, task: Task, site: PreparedSite, origins: list[np.ndarray], forecasts: list[np.ndarray]
) -> None:
    if task.preparation.total:
        series, label, paths = site.features.series, task.method.label, participant.paths
        levels = task.preparation.quantiles
        rows = prediction_columns(label, site.features, np.concatenate(origins), np.concatenate(forecasts), levels)
        del rows["site"], rows["lead"], rows["actual"]
        write_columns(paths.total_forecasts(label, series.site.name), rows)
        write_columns(paths.total_readings(series.site.name), {"time": series.times, "actual": series.measured})


def _on_validation(participant: Participant, task: Task, site: PreparedSite, forecasts: np.ndarray) -> tuple[Row, Row]:
    """The exact scores, and those that may leave."""
    levels, discretion = task.preparation.quantiles, participant.discretion(task, site, site.validation)
    scoring = Scoring(site.features, site.validation.origins, forecasts, levels, discretion, _copies_readings(task))
    row = scoring.mean_over_leads() if task.preparation.split.selection == "mean-over-leads" else scoring.overall
    row = {key: value for key, value in row.items() if key != "n"}
    return row, scoring.disclosed(row)


def _losses(row: Row) -> Row:
    return {key: row[key] for key in ("nrmse", "nquantile_loss") if key in row}


def _as_coarse_as(told: Row, entries: dict[str, Any]) -> dict[str, Any]:
    digits = int(told.get(DIGITS, 0))
    return {key: significant(one, digits) if digits and isinstance(one, float) else one for key, one in entries.items()}


def _leave_in_the_run_folder(participant: Participant, label: str, site: str, exact: SiteScores) -> None:
    if not participant.settings.remote:
        # The server reads it at once, and after a crash would ask again.
        with replacing(participant.paths.exact_scores(label, site), lasting=False) as scratch:
            scratch.write_bytes(Snapshot(facts=exact.model_dump(exclude_unset=True)).as_bytes())


def _copies_readings(task: Task) -> bool:
    return task.method.scheme is None and task.method.model != CLIMATOLOGY


def _requested(participant: Participant, request: ScoreRequest, site: PreparedSite, store: ModelStore) -> SitePredictor:
    task, paths = request.task, participant.paths
    own_model = paths.personal_model(task.method.label, site.features.series.site.name)
    weights = load_weights(own_model) if request.personal else request.arrays
    model = task.scratch_model().load_weights(weights) if task.method.is_trained else None
    return site_predictor(task, model, site.features, store, participant.settings.name)


def _note_for_forecasts(
    participant: Participant, request: ScoreRequest, validations: list[Row], tested: dict[str, Any], days: float
) -> None:
    """Until it is told the run's default method, a remote client chooses one by its own sites' validation."""
    file, method, means = participant.paths.site_record, request.task.method, pd.DataFrame(validations).mean()
    earlier = read_json(file) if file.exists() else {}
    record: dict[str, Any] = {
        "sites": sorted({*earlier.get("sites", ()), *participant.cache.sites}),
        "tested": earlier.get("tested", {}) | {method.label: tested},
        "methods": earlier.get("methods", {}) | {method.label: means["nrmse"]},
        "more_to_come": request.more_to_come,
    }
    if request.task.preparation.split.selection == "all-rows":
        own = Candidate(method.scheme, means.get("nquantile_loss", means["nrmse"]), method.members)
        record["candidates"] = candidates = earlier.get("candidates", {}) | {method.label: asdict(own)}
        record["default"] = default_method({label: Candidate(**one) for label, one in candidates.items()}, days)
    write_json(file, earlier | record)


def _validation_days(site: PreparedSite) -> float:
    return float(len(site.split.validation) * site.features.series.step / pd.Timedelta(days=1))


def _insight(task: Task, site: PreparedSite, predictor: SitePredictor) -> dict[str, Any]:
    """What a method's forecasts rest on."""
    if isinstance(predictor, Ensemble):
        return {"weights": predictor.weights()}
    if predictor.model is None or task.method.model == CHRONOS:
        return {}
    return {
        "importance": permutation_importance(predictor.model, site.validation, task.layout.input_groups(), task.seed)
    }


def judge_update(store: ModelStore, label: str, site: PreparedSite, client: str, new: float) -> SiteUpdate:
    """`new` is the first fit's nRMSE on the test period. Unless the last fit beats the old model, that stays."""
    features, origins, name, paths = site.features, site.test.origins, site.features.series.site.name, store.paths
    if not paths.inherited_profile(name).exists():
        return SiteUpdate(old=None, new=new, kept_old=False)
    before, last = store.fitted(label, BEFORE), store.fitted(label)
    if last.task.method.is_trained and not last.personal:
        # A verdict from before a resume must not stand in for the shared model.
        paths.personal_model(label, name).unlink(missing_ok=True)
    forecasts = [stored_predictor(fitted, features, store, client).predict(origins) for fitted in (before, last)]
    old, final = (Scoring(features, origins, one).overall["nrmse"] for one in forecasts)
    # An ensemble's members have each had their verdict.
    keeps_old = old <= final and last.task.method.is_trained
    if keeps_old:
        save_weights(paths.personal_model(label, name), before.weights_for(paths, name, client))
        copy_file(paths.of_fit(BEFORE).calibration(label, name), paths.calibration(label, name))
    return SiteUpdate(old=old, new=new, kept_old=keeps_old)
