"""The sums since a run, among sites on their own machines. The coordinator keeps them, and asks for no row twice."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from fl_energy.config.experiment import Experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.schemes import Sends
from fl_energy.errors import DivergedError, InputError, RunError
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import MessageType
from fl_energy.federation.total.gathering import asking_for, secure_sums
from fl_energy.federation.total.giving import Ready, TermsRequest, made_ready
from fl_energy.forecasting.community.roster import Community, merged
from fl_energy.forecasting.community.total_clock import DAY, ROW, stamp_of
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.run_tables import read_parquet, write_parquet
from fl_energy.workflows.fresh.fresh_total import Summing, summed_until
from fl_energy.workflows.fresh.replay import pasts_for_total
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.remote.at_site import ModelsRequest, asking_about, files_at, models_at
from fl_energy.workflows.remote.far_sites import Failure, far_sites

_SECONDS_TO_ANSWER = 300.0


class FreshTermsRequest(TermsRequest, ModelsRequest):
    pass


FRESH_TERMS = MessageType("query.total_fresh", FreshTermsRequest, Ready, Sends.EARLIER_SUMS)


@answers(FRESH_TERMS)
def work_out_fresh(participant: Participant, request: FreshTermsRequest) -> Ready:
    assert participant.gate is not None
    policy, models = participant.gate.permissions.policy, models_at(participant, request.held_in)
    models, paths = replace(models, days=(policy.start, policy.end)), models.paths
    given = read_parquet(paths.total_morning) if paths.total_morning.exists() else None
    pasts = pasts_for_total(models, files_at(participant, models), request.labels, request.rows["origin"], given)
    return made_ready(participant, request, dict(pasts), paths.total_given)


def summing_at_sites(run: Run, settings: Experiment, plugins: Parcel, notes: list[str]) -> Summing:
    record, paths = run.first_seed.stored, RunPaths(run.first_seed.path)

    def sums(
        community: Community, labels: Sequence[str], rows: pd.DataFrame, until: pd.Timestamp, tested: pd.DataFrame
    ) -> pd.DataFrame:
        with sole_writer(paths.root):
            kept = read_parquet(paths.total_since) if paths.total_since.exists() else None
            rows = _still_to_sum(rows, merged(tested, kept), len(community.parts) * len(labels), labels, until)
            kept = merged(kept, new_sums(community, labels, rows, until) if len(rows) else None)
            if len(kept):
                write_parquet(paths.total_since, kept)
        return kept

    def new_sums(community: Community, labels: Sequence[str], rows: pd.DataFrame, until: pd.Timestamp) -> pd.DataFrame:
        asked, deadline = asking_for(community, labels, rows), max(settings.cluster.wait, _SECONDS_TO_ANSWER)
        requests = {name: FreshTermsRequest.model_validate(one | asked) for name, one in asking_about(run).items()}
        with far_sites(settings, record.id, record.members, plugins=plugins) as far:
            told = far.ask(FRESH_TERMS, requests, deadline)
            refused = {name: one for name, one in told.items() if isinstance(one, Failure) and not one.unreachable}
            notes.extend(f"Client {name!r} is not in the total: {one.reason}" for name, one in refused.items())
            ready = {name: one for name, one in told.items() if isinstance(one, Ready)}
            stamps = (stamp for one in ready.values() for stamp in one.newest.values() if stamp)
            newest = [stamp_of(one.isoformat()) for one in stamps if bool(one.tzinfo) == record.zoned]
            if not newest:
                return merged()
            # A sum is final, so none is spent on an origin at which most sites are silent.
            heard = (rows["newest"] < sorted(newest)[len(newest) // 2] + DAY).to_numpy()
            link, until = Link(far.grid, far.clients, tolerant=True, insistent=True), summed_until(newest, until, rows)
            try:
                return secure_sums(link, community, ready, labels, rows, until, heard, deadline)
            except (InputError, RunError, DivergedError) as error:
                notes.append(f"The total's sum has failed. {error}")
                return merged()

    return sums


def _still_to_sum(
    rows: pd.DataFrame, sums: pd.DataFrame, count: int, labels: Sequence[str], until: pd.Timestamp
) -> pd.DataFrame:
    """A row is done once it has so many sums, each with its readings if those are due."""
    own = sums[sums["method"].isin(labels)]
    if own.empty:
        return rows
    counts = own[own["actual"].notna() | (own["time"] > until)].groupby(ROW).size()
    return rows[counts.reindex(pd.MultiIndex.from_frame(rows[ROW])).fillna(0).to_numpy() < count].reset_index(drop=True)


def keep_issued(run: Run, table: pd.DataFrame) -> None:
    """For `score --issued`."""
    file = RunPaths(run.first_seed.path).total_issued
    rows = pd.concat([read_parquet(file), table] if file.exists() else [table]).dropna(subset="forecast")
    is_replay = table["origin"].max() < rows["origin"].max()
    write_parquet(file, rows.drop_duplicates(["site", *ROW], keep="first" if is_replay else "last"))


def issued_totals(run: Run, method: str | None) -> pd.DataFrame:
    file = RunPaths(run.first_seed.path).total_issued
    table = read_parquet(file) if file.exists() else pd.DataFrame(columns=["method", "site", *ROW])
    return table[table["method"] == method] if method else table
