"""Every site scores itself and keeps the whole score. What it tells is as limited as a run's scores are."""

from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.config.experiment import Experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.schemes import Sends
from fl_energy.data.series.clock import microseconds
from fl_energy.data.sites.catalog import Site
from fl_energy.errors import InputError, Refusal, RunError, listing
from fl_energy.evaluation.disclosure import rounded_mean, significant
from fl_energy.evaluation.drift import Drift
from fl_energy.evaluation.scorecard import Score, SiteScore
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.policy.gate import ROWS_APART, Gate
from fl_energy.federation.protocol.messages import Content, Facts, MessageType
from fl_energy.forecasting.origins import as_instant, parse_moment
from fl_energy.reporting.score_display import write_score
from fl_energy.workflows.fresh.replay import ISSUED, Replay
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.remote.at_site import ModelsRequest, asking_about, files_at, models_at
from fl_energy.workflows.remote.far_sites import Failure, far_sites

_AT_THE_SITE = "score/score.html on its machine"
_CAUSES_SHOWN = 5


class RecentRequest(ModelsRequest):
    # Or `issued`, for the forecasts that the site has kept; those of the method `by`, if that is given.
    label: str
    by: str | None
    since: str | None
    any_newer: bool


class Row(Facts):
    method: str
    week: date | None = None
    n: int
    nrmse: float
    nmae: float
    nmbe: float
    skill: float
    nquantile_loss: float | None = None
    coverage: float | None = None


class Told(Facts):
    span: tuple[datetime, datetime]
    overall: list[Row]
    by_week: list[Row]
    drift: list[Drift]
    coarse: bool


class Recent(Content):
    sites: dict[str, Told]
    has_newer: bool
    warnings: int


SCORE_RECENT = MessageType("evaluate.recent", RecentRequest, Recent, Sends.SCORES)


@answers(SCORE_RECENT)
def score_here(participant: Participant, request: RecentRequest) -> Recent:
    gate, home, issued = participant.gate, participant.settings.home, request.label == ISSUED
    if gate is None or (issued and not home.issued.is_dir()):
        raise Refusal(f"Client {participant.settings.name!r} has kept no forecast yet.")
    models = models_at(participant, request.held_in)
    models = replace(models, days=(gate.permissions.policy.start, gate.permissions.policy.end))
    label, files = ISSUED if issued else models.label_of(request.label), files_at(participant, models)
    since = None if request.since is None else parse_moment(request.since, "--since")
    replay = Replay(models, label, since, any_newer=request.any_newer)
    scores = replay.of(files, home.issued if issued else None, request.by)
    if scores:
        write_score(home.score, Score.of(str(models.paths.root), label, scores, replay.levels, replay.notes))
    told = {
        site.name: _disclosed(scores[site.name], site, gate, bool(request.preparation.discreet))
        for site in files.known
        if site.name in scores
    }
    sites = {name: one for name, one in told.items() if one}
    return Recent(sites=sites, has_newer=replay.has_newer, warnings=len(replay.notes) * bool(scores))


def _disclosed(score: SiteScore, site: Site, gate: Gate, discreet: bool) -> Told | None:
    """Two exact scores of nearly the same times would differ by single readings."""
    policy, fewest = gate.permissions.policy, gate.permissions.fewest_rows
    times = np.unique(microseconds(pd.DatetimeIndex(score.predictions["time"])))
    if len(times) < fewest:
        return None
    coarse = discreet or policy.coarse_scores or not gate.ledger.stands_apart(gate.run, site, times, ROWS_APART)
    # Weeks are always coarse: exact ones could be taken from the whole, and leave a few readings.
    times_per_week = score.by_week["n"] * len(times) / len(score.predictions)
    weeks = score.by_week[times_per_week >= max(fewest, ROWS_APART)]
    tells_why = policy.diagnostics and not coarse
    return Told(
        span=score.span,
        overall=_rows(score.overall, coarse),
        by_week=_rows(weeks, coarse=True),
        drift=[one if tells_why else replace(one, evidence=f"see {_AT_THE_SITE}") for one in score.drift],
        coarse=coarse,
    )


def _rows(table: pd.DataFrame, coarse: bool) -> list[Row]:
    rows = table.drop(columns="site").to_dict("records")
    for row in rows if coarse else ():
        row |= {key: significant(row[key], 2) for key in ("nrmse", "nmae", "nquantile_loss") if key in row}
        row |= {key: round(row[key], 2) for key in ("skill", "coverage") if key in row}
        row["nmbe"] = rounded_mean(row["nmbe"], row["n"])
    return [Row(**row) for row in rows]


def score_at_sites(
    run: Run, settings: Experiment, label: str, by: str | None, since: pd.Timestamp | None, plugins: Parcel
) -> Score:
    record, notes = run.first_seed.stored, []
    if since is not None:
        as_instant(since, None, record.zoned, "--since")
    order: dict[str, Any] = {"label": label, "by": by, "since": since and since.isoformat()}
    with far_sites(settings, record.id, record.members, plugins=plugins) as far:
        grown = {site.client for name, site in record.far_sites.items() if name not in record.young}
        asked: dict[str, Any] = {name: one for name, one in asking_about(run).items() if name in grown}
        for any_newer in (True, False):
            requests = {name: RecentRequest(**one, **order, any_newer=any_newer) for name, one in asked.items()}
            told = far.ask(SCORE_RECENT, requests)
            replies = [one for one in told.values() if isinstance(one, Recent)]
            if since or label == ISSUED or not replies or any(one.has_newer for one in replies):
                break
        else:
            notes.append("No reading is newer than the run, so this is the score of its own test period.")
    sites, coarse = {}, []
    for name, site in record.far_sites.items():
        reply = told.get(site.client)
        if name in record.young:
            notes.append(f"Site {name!r} is not scored: it had too few days. Repeat the `update` or `join` first.")
        elif isinstance(reply, Failure):
            notes.append(f"Site {name!r} is not scored: {reply.reason}")
        elif reply and (own := reply.sites.get(name)) and _is_sound(own, label, record.zoned):
            sites[name] = _as_score(name, own)
            coarse += [name] * own.coarse
            notes += [f"Site {name!r} has {reply.warnings} warning(s), in {_AT_THE_SITE}."] * bool(reply.warnings)
        elif reply:
            notes.append(f"Site {name!r} is not scored: too few of its forecasts have a reading yet.")
    if not sites:
        kind = (
            InputError if replies or not all(getattr(one, "unreachable", True) for one in told.values()) else RunError
        )
        raise kind(f"Nothing can be scored. {' '.join(notes[:_CAUSES_SHOWN])}")
    if coarse:
        notes.append(f"The scores of {listing(coarse)} have two digits. Each has the exact ones in {_AT_THE_SITE}.")
    if local := record.sites_with_models:
        notes.append(f"{listing(local)} are on this machine, and are scored with --data.")
    return Score.of(str(run.path), label, sites, settings.quantiles, notes)


def _is_sound(told: Told, label: str, zoned: bool) -> bool:
    methods = [row.method for row in told.overall]
    is_whole = methods[:1] == [label] and "persistence" in methods and len(methods) == len({*methods}) > 1
    return is_whole and all(bool(one.tzinfo) == zoned for one in told.span)


def _as_score(site: str, told: Told) -> SiteScore:
    columns = list(told.overall[0].model_dump(exclude_none=True))
    overall = pd.DataFrame([row.model_dump() for row in told.overall], columns=columns)
    by_week = pd.DataFrame([row.model_dump() for row in told.by_week], columns=[*columns, "week"])
    by_week = by_week.astype(overall.dtypes).assign(week=pd.to_datetime(by_week["week"]).dt.as_unit("us"))
    first, last = map(pd.Timestamp, told.span)
    return SiteScore(pd.DataFrame(), overall.assign(site=site), by_week.assign(site=site), told.drift, (first, last))
