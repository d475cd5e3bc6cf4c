"""A finished method on the validation and test periods. Sites keep the predictions and send scores."""

import time
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from fl_energy.data.features import SiteFeatures
from fl_energy.evaluation.metrics import score_by_lead
from fl_energy.evaluation.predictions import prediction_table
from fl_energy.federation.link import Link
from fl_energy.federation.messages import Content, Task
from fl_energy.federation.participant import Participant, client_action
from fl_energy.federation.stored_models import load_weights, predictor
from fl_energy.models.baselines import persistence
from fl_energy.storage import Arrays, replacing

SCORE = "evaluate.score"


@dataclass(frozen=True)
class Scores:
    # A row per site and lead, for the test period.
    metrics: list[dict[str, Any]]
    validation_nrmse: float
    seconds_per_prediction: float


def score_method(link: Link, task: Task, shared: Arrays, personal: bool) -> Scores:
    request = Content({} if personal else shared, facts={"task": task, "personal": personal})
    replies = link.ask_all(SCORE, request)
    sites = dict(sorted(entry for reply in replies for entry in reply.facts["sites"].items()))
    seconds, windows = (sum(reply.numbers[key] for reply in replies) for key in ("seconds", "windows"))
    return Scores(
        metrics=[{"site": name} | row for name, scores in sites.items() for row in scores["test"]],
        validation_nrmse=fmean(scores["validation_nrmse"] for scores in sites.values()),
        seconds_per_prediction=seconds / windows,
    )


@client_action(SCORE)
def score_sites(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    paths, label = participant.settings.paths, task.method.label
    scores, seconds = {}, 0.0
    for name, site in sites.items():
        personal = request.facts["personal"]
        predict = predictor(task, load_weights(paths.personal_model(label, name)) if personal else request.arrays)
        features, origins = site.features, site.test.origins
        started = time.perf_counter()
        forecasts = predict(features, origins)
        seconds += time.perf_counter() - started
        with replacing(paths.site_predictions(label, name)) as scratch:
            prediction_table(label, features, origins, forecasts).dropna(subset="actual").to_parquet(
                scratch, index=False
            )
        validation = _score(features, site.validation.origins, predict(features, site.validation.origins))
        scores[name] = {
            "test": _score(features, origins, forecasts),
            "validation_nrmse": fmean(row["nrmse"] for row in validation if row["n"]),
        }
    windows = sum(len(site.test) for site in sites.values())
    return Content(numbers={"seconds": seconds, "windows": windows}, facts={"sites": scores})


def _score(features: SiteFeatures, origins: np.ndarray, forecasts: np.ndarray) -> list[dict[str, float]]:
    actual = features.actual[features.lead_positions(origins)]
    return score_by_lead(actual, forecasts, persistence(features, origins), features.profile.normaliser)
