"""A client's part in the total. It works its terms out first, and then gives them to the sums that it may join."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.experiment import BASELINE_LABELS
from fl_energy.config.schemes import Sends
from fl_energy.data.series.clock import microseconds
from fl_energy.errors import Refusal
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.policy.gate import Gate
from fl_energy.federation.protocol.messages import Content, MessageType, SiteRequest, Summable
from fl_energy.forecasting.community.prices import PRICED
from fl_energy.forecasting.community.roster import FEWEST_CLIENTS
from fl_energy.forecasting.community.terms import OF_A_METHOD, SitePast, SiteTerms
from fl_energy.forecasting.community.total_clock import ROW
from fl_energy.runs.run_tables import read_parquet, write_parquet
from fl_energy.runs.stored_models import load_profile, load_weights
from fl_energy.runs.total_ledger import EarlierSum, TotalLedger
from fl_energy.storage import Arrays, Snapshot

_TIMES = [*ROW, "newest"]


class TermsRequest(SiteRequest):
    """Its arrays are the rows."""

    labels: list[str]
    step_seconds: float
    zoned: bool

    @property
    def rows(self) -> pd.DataFrame:
        return rows_from(self.arrays, self.zoned)


class Ready(Content):
    # By site: its newest reading, and the sums that it has been in at these times.
    newest: dict[str, datetime | None]
    earlier: dict[str, list[EarlierSum]] = {}
    fewest: int = FEWEST_CLIENTS


class GiveRequest(SiteRequest):
    """Its array picks from the rows."""

    members: list[str]
    until: datetime


TESTED_TERMS = MessageType("query.total_terms", TermsRequest, Ready, Sends.EARLIER_SUMS)
GIVE = MessageType("query.total_give", GiveRequest, Summable, Sends.FOR_TOTAL)


def as_arrays(rows: pd.DataFrame) -> Arrays:
    times = {name: microseconds(pd.DatetimeIndex(rows[name])) for name in _TIMES}
    return times | {name: rows[name].to_numpy(float) for name in PRICED}


def rows_from(arrays: Arrays, zoned: bool) -> pd.DataFrame:
    times = {name: pd.to_datetime(arrays[name], unit="us", utc=zoned).as_unit("us") for name in _TIMES}
    return pd.DataFrame(times | {name: arrays[name] for name in PRICED})


@answers(TESTED_TERMS)
def work_out_tested(participant: Participant, request: TermsRequest) -> Ready:
    paths, pasts = participant.paths, {}
    for name in participant.sites:
        if paths.total_readings(name).exists():
            files = [paths.total_forecasts(label, name) for label in request.labels]
            pasts[name] = SitePast(
                read_parquet(paths.total_readings(name)).set_index("time")["actual"],
                pd.concat(map(read_parquet, files)),
                load_weights(paths.usual_days(name))["table"],
                load_profile(paths.profile(name)).timezone,
            )
    return made_ready(participant, request, pasts)


def made_ready(
    participant: Participant, request: TermsRequest, pasts: Mapping[str, SitePast], given: Path | None = None
) -> Ready:
    """The terms wait on disk. `given` is the file of the forecasts that must stay as they were first summed."""
    rows, step, gate = request.rows, pd.Timedelta(seconds=request.step_seconds), participant.gate
    terms = {name: SiteTerms.of(past, rows, request.labels, request.preparation, step) for name, past in pasts.items()}
    groups = {f"of {name}": {"readings": one.readings, "forecasts": one.forecasts} for name, one in terms.items()}
    facts = request.model_dump(include={"labels", "step_seconds", "zoned"}) | {"given": given and str(given)}
    Snapshot(groups | {"rows": request.arrays}, facts).save(participant.paths.total_terms(participant.settings.name))
    newest = {name: one.newest for name, one in terms.items()}
    if gate is None:
        return Ready(newest=newest)
    if {*request.labels} & {*BASELINE_LABELS}:
        raise Refusal("A baseline repeats readings of other times, whose sum had other sites. Choose a trained method.")
    gate.permissions.check_total(rows["time"].max().date())
    times, ledger = request.arrays["time"], _ledger_of(gate, request)
    span = int(times.min()), int(times.max()) + round(request.step_seconds * 1e6)
    earlier = {name: ledger.sums_of(site, *span) for name, site in participant.sites.items() if name in terms}
    return Ready(
        newest=newest, earlier=earlier, fewest=max(gate.permissions.policy.smallest_group or 0, FEWEST_CLIENTS)
    )


def _ledger_of(gate: Gate, request: SiteRequest) -> TotalLedger:
    keys = {"timezone", "stamps", "step", "snap", "resample", "format"}
    return TotalLedger(
        gate.ledger.file, gate.run, request.preparation.data.model_dump_json(include=keys, exclude_defaults=True)
    )


def terms_in(pending: Snapshot) -> dict[str, SiteTerms]:
    return {key[3:]: SiteTerms(**arrays, newest=None) for key, arrays in pending.groups.items() if key != "rows"}


@answers(GIVE)
def give_terms(participant: Participant, request: GiveRequest) -> Summable:
    assert request.sum is not None
    ring = participant.summand().ring_of(request.sum.id)
    if ring.quorum < max(ring.size, FEWEST_CLIENTS):
        raise Refusal(f"A total's sum needs all of its clients, and at least {FEWEST_CLIENTS}.")
    pending, picks = Snapshot.load(participant.paths.total_terms(participant.settings.name)), request.arrays["picks"]
    rows = rows_from({name: one[picks] for name, one in pending.groups["rows"].items()}, pending.facts["zoned"])
    terms = {name: one.take(picks) for name, one in terms_in(pending).items() if name in request.members}
    if not terms:
        raise Refusal(f"Client {participant.settings.name!r} has no site among those of this sum.")
    if participant.gate:
        terms = {name: _as_before(participant, request, pending, name, one, rows) for name, one in terms.items()}
    summed = np.sum([one.to_sum(rows, pd.Timestamp(request.until)) for one in terms.values()], axis=0)
    return Summable(arrays={"term": summed.ravel()})


def _as_before(
    participant: Participant, request: GiveRequest, pending: Snapshot, name: str, terms: SiteTerms, rows: pd.DataFrame
) -> SiteTerms:
    """Whatever was summed once is summed with the same sites and values again, or two sums would differ by a site."""
    gate, site, facts = participant.gate, participant.sites[name], pending.facts
    assert gate is not None
    ledger, times = _ledger_of(gate, request), microseconds(pd.DatetimeIndex(rows["time"]))
    if not ledger.may_join(site, request.members, times, round(facts["step_seconds"] * 1e6)):
        raise Refusal(f"Site {name!r} was in a total of other sites at these times, and joins no second one.")
    due, readings = (rows["time"] <= request.until).to_numpy(), terms.readings.copy()
    data = request.preparation.data
    quantity = f"{site.target or data.target} {data.model_dump_json(include={'derived', 'quantities'})}"
    readings[due] = ledger.as_first_given(site, quantity, times[due], readings[due])
    if not facts["given"]:
        return replace(terms, readings=readings)
    keys, file = ["site", "method", *ROW], Path(facts["given"])
    new = pd.concat(
        rows[ROW].assign(site=name, method=label, **dict(zip(OF_A_METHOD, own.T, strict=True)))
        for label, own in zip(facts["labels"], terms.forecasts, strict=True)
    )
    given = pd.concat([read_parquet(file), new] if file.exists() else [new]).drop_duplicates(keys)
    write_parquet(file, given)
    forecasts = new[keys].merge(given, "left", keys)[OF_A_METHOD].to_numpy().reshape(terms.forecasts.shape)
    return replace(terms, readings=readings, forecasts=forecasts)
