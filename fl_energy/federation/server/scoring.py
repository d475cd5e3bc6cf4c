"""A finished method's scores on the validation and test periods, gathered from the sites."""

from functools import partial
from typing import Any

import pandas as pd

from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.federation.client.site_scores import KEEP_FIT, SCORE, SCORE_VALIDATION, Scored, ScoreRequest, SiteScores
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import MessageType, ReplyT
from fl_energy.runs.observer import Scores
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, by_cluster
from fl_energy.storage import Arrays, Snapshot

BySite = dict[str, SiteScores]


def hand_over(link: Link, fitted: FittedMethod, shared: Arrays) -> None:
    """A fit before the last, which the sites need when they are scored."""
    _ask(link, KEEP_FIT, fitted, shared)


def score_method(link: Link, fitted: FittedMethod, shared: Arrays, paths: RunPaths, more_to_come: bool) -> Scores:
    replies = _ask(link, SCORE, fitted, shared, more_to_come=more_to_come)
    told = _by_site(replies)
    sites = _with_exact_scores(told, fitted, paths)
    seconds, windows = (sum(reply.numbers[key] for reply in replies) for key in ("seconds", "windows"))
    return Scores(
        site_metrics=[{"site": name} | scores.overall for name, scores in sites.items()],
        metrics=_by_lead(sites),
        metrics_as_sent=_by_lead(told),
        validation=_mean_validation(sites),
        seconds_per_prediction=seconds / windows,
        diagnostics=_mean_over_sites([scores.diagnostics for scores in sites.values()]),
        update={name: scores.update for name, scores in sites.items() if scores.update},
    )


def validate_method(link: Link, fitted: FittedMethod, shared: Arrays, paths: RunPaths) -> dict[str, float]:
    """Each metric on the validation period, as a mean over sites. The test period is not touched."""
    return _mean_validation(_with_exact_scores(_by_site(_ask(link, SCORE_VALIDATION, fitted, shared)), fitted, paths))


def _with_exact_scores(told: BySite, fitted: FittedMethod, paths: RunPaths) -> BySite:
    """A simulated site has left them in the run folder."""
    files = {name: paths.exact_scores(fitted.task.method.label, name) for name in told}
    return {
        name: told[name].model_copy(update=Snapshot.load(file).facts if file.exists() else {})
        for name, file in files.items()
    }


def _by_lead(sites: BySite) -> list[dict[str, Any]]:
    return [{"site": name} | row for name, scores in sites.items() for row in scores.test]


def _mean_validation(sites: BySite) -> dict[str, float]:
    table = pd.DataFrame([scores.validation for scores in sites.values()])
    return table.drop(columns=DIGITS, errors="ignore").mean().to_dict()


def _by_site(replies: list[Scored]) -> BySite:
    return dict(sorted(pair for reply in replies for pair in reply.sites.items()))


def _ask(
    link: Link,
    kind: MessageType[ScoreRequest, ReplyT],
    fitted: FittedMethod,
    shared: Arrays,
    more_to_come: bool = False,
) -> list[ReplyT]:
    request = partial(ScoreRequest, task=fitted.task, personal=fitted.personal, more_to_come=more_to_come)
    requests = [request(arrays={} if fitted.personal else weights) for weights in by_cluster(shared)]
    by_node = {node: requests[fitted.clusters.get(name, 0)] for node, name in link.clients.items()}
    return list(link.ask(kind, by_node).values())


def _mean_over_sites(sites: list[dict[str, Any]]) -> dict[str, Any]:
    means = {}
    for key in dict.fromkeys(key for site in sites for key in site):
        table = pd.DataFrame([site[key] for site in sites if key in site])
        mean = (table.div(table.sum(axis=1), axis=0) if key == "errors" else table).mean()
        means[key] = mean.to_dict() if key in ("skies", "importance", "weights") else mean.tolist()
    return means
