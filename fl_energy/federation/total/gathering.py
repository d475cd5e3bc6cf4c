"""The server's part in the total: it learns the sums, and chooses them so that no two differ by a site."""

import uuid
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fl_energy.data.series.clock import microseconds
from fl_energy.federation.protocol.link import Link, messages_of
from fl_energy.federation.secure.sums import SecureSums
from fl_energy.federation.total.giving import GIVE, TESTED_TERMS, GiveRequest, Ready, TermsRequest, as_arrays, terms_in
from fl_energy.forecasting.community.roster import Community, merged
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.total_ledger import overlapping
from fl_energy.storage import Snapshot


def asking_for(community: Community, labels: Sequence[str], rows: pd.DataFrame) -> dict[str, object]:
    """The fields of a TermsRequest, but for the preparation."""
    clock = community.clock
    facts = {"labels": list(labels), "step_seconds": clock.step.total_seconds(), "zoned": clock.tick.tz is not None}
    return facts | {"arrays": as_arrays(rows)}


def tested_sums(
    link: Link, community: Community, labels: Sequence[str], rows: pd.DataFrame, paths: RunPaths
) -> pd.DataFrame:
    """Of methods that have been scored. Simulated sites leave their terms in the run folder, unless sums are secure."""
    preparation, until = community.clock.preparation, rows["time"].max()
    ready = link.ask(
        TESTED_TERMS, TermsRequest.model_validate(asking_for(community, labels, rows) | {"preparation": preparation})
    )
    if community.is_private:
        return secure_sums(link, community, ready, labels, rows, until)
    terms = {name: one for client in ready for name, one in terms_in(Snapshot.load(paths.total_terms(client))).items()}
    return merged(*community.added_up(terms, rows, labels, until))


def secure_sums(
    link: Link,
    community: Community,
    ready: Mapping[str, Ready],
    labels: Sequence[str],
    rows: pd.DataFrame,
    until: pd.Timestamp,
    wanted: np.ndarray | None = None,
    deadline: float | None = None,
) -> pd.DataFrame:
    """Of the `wanted` rows, as far as they may be summed. `ready` are the clients' answers about all `rows`."""
    times, tables = microseconds(pd.DatetimeIndex(rows["time"])), []
    preparation = community.clock.preparation.with_data(start=None, end=None)
    for names in community.parts.values():
        for members, chosen in _members_by_time(community, ready, names, times).items():
            clients = {community.sites[name].client for name in members}
            picks = np.flatnonzero(chosen if wanted is None else chosen & wanted)
            if not picks.size or len(clients) < max(ready[client].fewest for client in clients):
                continue
            own = link.subset(clients)
            request = GiveRequest(preparation=preparation, members=list(members), until=until, arrays={"picks": picks})
            sums = SecureSums(own, preparation, least_share=1.0, deadline=deadline, steady=False)
            # It is the sites' ledgers that keep the same terms out of two different sums.
            if total := sums.of(messages_of(GIVE, dict.fromkeys(own.clients, request)), uuid.uuid4().hex):
                values = total.values.reshape(len(picks), -1)
                tables.append(community.as_sums(values, rows.iloc[picks], labels, members, until))
    return merged(*tables)


def _members_by_time(
    community: Community, ready: Mapping[str, Ready], part: Sequence[str], times: np.ndarray
) -> dict[tuple[str, ...], np.ndarray]:
    """A time that was summed before keeps the sites that it had then, and is lost while one of them is away."""
    told = {name: one for name in part if (one := ready.get(community.sites[name].client)) and name in one.newest}
    step, earlier = community.clock.step // pd.Timedelta(1, "us"), dict[tuple[str, ...], set[tuple[int, int]]]()
    for name, one in told.items():
        for members, spans in one.earlier.get(name, ()):
            earlier.setdefault(tuple(members), set()).update(spans)
    bound = {members: overlapping(times, step, list(spans)) for members, spans in earlier.items()}
    claims = sum(bound.values(), np.zeros(len(times), int))
    chosen = {members: own & (claims == 1) for members, own in bound.items() if members and {*members} <= told.keys()}
    if everyone := tuple(sorted(told)):
        chosen[everyone] = chosen.get(everyone, False) | (claims == 0)
    return chosen
