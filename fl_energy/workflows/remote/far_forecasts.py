"""Every site forecasts, keeps its forecast, and says how it went. The numbers leave only if its policy allows."""

from datetime import datetime
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, FiniteFloat

from fl_energy.config.experiment import Experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.schemes import ZERO_SHOT, Sends
from fl_energy.errors import RunError, listing
from fl_energy.evaluation.predictions import quantile_column
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.neighbours.at_server import sum_newest
from fl_energy.federation.protocol.messages import Content, Facts, MessageType
from fl_energy.forecasting.origins import Offer, as_instant, parse_moment
from fl_energy.forecasting.totals import OK
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.run_tables import write_parquet
from fl_energy.storage import write_json
from fl_energy.workflows.fresh.morning import FreshFiles, Morning, named_zone
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.remote.at_site import ModelsRequest, asking_about, files_at, models_at
from fl_energy.workflows.remote.conclusion import note_default
from fl_energy.workflows.remote.far_sites import Failure, FarSites, far_sites
from fl_energy.workflows.remote.kept_forecasts import keep_forecast

# A `now` so near the clock's is the present, and no replay.
_PRESENT = pd.Timedelta(hours=3)
_SECONDS_TO_FORECAST = 120.0


class OfferRequest(ModelsRequest):
    method: str


class Offered(Content):
    offer: Offer | None
    # Its policy lets its forecasts leave.
    shares: bool


class ForecastRequest(OfferRequest):
    now: str | None
    of_all: Offer | None
    local_time: bool | str
    # Of the run, which becomes the site's current one. A default that only stands in is not given.
    name: str
    default: str | None


class Issue(Facts):
    """A site's forecast from one origin. Where that stays at the site, it has no rows."""

    site: str
    origin: datetime
    status: Annotated[str, Field(pattern=r"^[a-z-]{1,40}$")]
    # The time, the lead, and the forecast with its quantiles.
    rows: list[tuple[datetime, int, list[FiniteFloat]]] = []


class Issued(Content):
    issues: list[Issue]


OFFER = MessageType("query.origins", OfferRequest, Offered, Sends.STATUS)
FORECAST = MessageType("query.forecast", ForecastRequest, Issued, Sends.STATUS)
FORECAST_AND_SEND = MessageType("query.forecast_and_send", ForecastRequest, Issued, Sends.FORECASTS)


@answers(OFFER)
def offer_origins(participant: Participant, request: OfferRequest) -> Offered:
    shares = bool(participant.gate and participant.gate.permissions.shares_forecasts)
    return Offered(offer=_read(participant, request)[1].offer(), shares=shares)


@answers(FORECAST)
def forecast_here(participant: Participant, request: ForecastRequest) -> Issued:
    return Issued(
        issues=[one.model_copy(update={"rows": []}) for one in forecast_and_send(participant, request).issues]
    )


def forecast_and_send(participant: Participant, request: ForecastRequest) -> Issued:
    models, files = _read(participant, request)
    now, home = None if request.now is None else parse_moment(request.now, "--now"), participant.settings.home
    morning = files.forecast(now, request.of_all)
    keep_forecast(home, morning, request.local_time)
    if request.preparation.total:
        write_parquet(models.paths.total_morning, morning.table)
    if request.default:
        note_default(models.paths, request.name, request.default)
        home.make_current(models.paths.root)
    zoned = morning.table["origin"].dt.tz is not None
    moment = now and as_instant(now, next(iter(morning.zones)), zoned, "--now")
    is_present = bool(moment and abs(moment - pd.Timestamp.now(moment.tz)) < _PRESENT)
    write_json(home.last_order, {"by_the_clock": is_present, "local_time": request.local_time})
    outputs, issues = _outputs(request.preparation.quantiles), []
    for (site, origin, status), rows in morning.table.groupby(["site", "origin", "status"], sort=False):
        values = zip(rows["time"], rows["lead"].tolist(), rows[outputs].to_numpy().tolist(), strict=True)
        issues.append(Issue(site=site, origin=origin, status=status, rows=list(values)))
    return Issued(issues=issues)


answers(FORECAST_AND_SEND)(forecast_and_send)


def _read(participant: Participant, request: OfferRequest) -> tuple[SavedModels, FreshFiles]:
    models = models_at(participant, request.held_in)
    label = models.label_of(ZERO_SHOT if models.labels == [ZERO_SHOT] else request.method)
    return models, FreshFiles(models, label, files_at(participant, models))


def _outputs(levels: list[float]) -> list[str]:
    return ["forecast", *map(quantile_column, levels)]


def forecast_at_sites(
    run: Run,
    settings: Experiment,
    models: SavedModels,
    label: str,
    now: pd.Timestamp | None,
    local_time: bool | str,
    plugins: Parcel,
) -> Morning:
    """A site whose forecast stays with it, or that has none, gets a row with its status alone."""
    record, deadline = run.first_seed.stored, max(settings.cluster.wait, _SECONDS_TO_FORECAST)
    sites = record.far_sites
    if now is not None:
        as_instant(now, None, record.zoned, "--now")
    if isinstance(local_time, str):
        named_zone(local_time)
    with far_sites(settings, record.id, record.members, plugins=plugins) as far:
        asked: dict[str, Any] = {name: one | {"method": label} for name, one in asking_about(run).items()}
        notes = _sum_neighbours(far, run.first_seed) if models.inputs_of(label)[0].neighbours else []
        offers = far.ask(OFFER, {name: OfferRequest(**one) for name, one in asked.items()}, deadline)
        told: dict[str, Issued | Failure] = {name: one for name, one in offers.items() if isinstance(one, Failure)}
        ready = {name: one for name, one in offers.items() if isinstance(one, Offered)}
        order: dict[str, Any] = {
            "now": now and now.isoformat(),
            "of_all": Offer.freshest([one.offer for one in ready.values() if one.offer]),
            "local_time": local_time,
            "name": run.path.resolve().name,
            "default": None if models.makeshift else models.best_method,
        }
        for kind, shares in ((FORECAST, False), (FORECAST_AND_SEND, True)):
            clients = [name for name, one in ready.items() if one.shares == shares]
            told |= far.ask(kind, {name: ForecastRequest(**asked[name], **order) for name in clients}, deadline)
        tables, troubles = [], []
        for name, site in sites.items():
            if site.client in told:
                method = ZERO_SHOT if name in record.young else label
                table, why = _rows_of(name, told[site.client], settings.quantiles, record.zoned)
                tables.append(table.assign(method=method)[["method", *table]])
                if status := next((one for one in table["status"] if one != OK), None):
                    troubles.append(f"Site {name!r} is {status}: {why}")
                    far.note(site.client, troubles[-1])
        for client, answer in told.items():
            far.note(client, has_failed=isinstance(answer, Failure) and not answer.unreachable)
    if not any(isinstance(one, Issued) for one in told.values()):
        raise RunError(f"No site has forecast. {troubles[0] if troubles else 'All have left the federation.'}")
    left = [name for name, site in sites.items() if site.client not in told]
    if local := record.sites_with_models:
        notes.append(f"{listing(local)} are on this machine, and get their forecast with --data.")
    if left and not record.members:
        notes.append(f"{settings.data.path} no longer pins {listing(left)} to a node, so they get no forecast.")
    return Morning(
        pd.concat(tables, ignore_index=True), troubles, notes, [*left, *local], {one.zone for one in sites.values()}
    )


def _sum_neighbours(far: FarSites, run: Run) -> list[str]:
    config, layout = run.config, run.stored.layout
    assert layout is not None
    with sole_writer(run.path):
        deadline = config.federation.deadline or max(config.cluster.wait, _SECONDS_TO_FORECAST)
        sums = sum_newest(far.grid, config.preparation(), layout, RunPaths(run.path), deadline)
    return [f"A group of neighbours has no new mean: {problem}." for one in sums for problem in one.problems]


def _rows_of(site: str, told: Issued | Failure, levels: list[float], zoned: bool) -> tuple[pd.DataFrame, str]:
    """And why its status may not be ok. A client speaks for its own sites alone."""
    outputs, why = _outputs(levels), "forecast.txt on its machine says why."
    issues = [] if isinstance(told, Failure) else [one for one in told.issues if one.site == site]
    stamps = [stamp for one in issues for stamp in (one.origin, *(row[0] for row in one.rows))]
    widths = {len(row[2]) for one in issues for row in one.rows}
    if widths - {len(outputs)} or any(bool(one.tzinfo) != zoned or not 1900 < one.year < 2200 for one in stamps):
        told, issues = Failure("its reply is malformed."), []
    nothing: Any = (None, None, [np.nan] * len(outputs))
    rows: list[Any] = [
        (site, one.origin, time, lead, *values, one.status)
        for one in issues
        for time, lead, values in one.rows or [nothing]
    ]
    if not rows:
        failure = told if isinstance(told, Failure) else Failure("its node no longer has it.")
        rows, why = (
            [(site, None, None, None, *nothing[2], "unreachable" if failure.unreachable else "failed")],
            failure.reason,
        )
    table = pd.DataFrame(rows, columns=["site", "origin", "time", "lead", *outputs, "status"])
    for column in ("origin", "time"):
        table[column] = pd.to_datetime(table[column], utc=zoned).dt.as_unit("us")
    return table.astype({"lead": "Int64"} if table["lead"].isna().any() else {}), why
