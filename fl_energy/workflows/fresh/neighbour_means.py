"""The neighbours' mean for fresh readings: from the files where all are here, or else as the last sum has left it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fl_energy.data.clock import microseconds
from fl_energy.data.neighbours import NeighbourMean
from fl_energy.data.profile import Profile
from fl_energy.data.screening import impossible, without
from fl_energy.data.series import SiteSeries
from fl_energy.federation.client.site_neighbours import term_of
from fl_energy.runs.stored_neighbours import Group, load_groups, load_mean
from fl_energy.workflows.fresh.saved_models import SavedModels

Read = Mapping[str, tuple[SiteSeries, Profile]]


def neighbour_means(models: SavedModels, label: str, read: Read, sites: list[str]) -> dict[str, NeighbourMean]:
    """For those of `sites` that have one. The numbers are those that a secure sum of these files would give."""
    layout, preparation = models.inputs_of(label)
    if not layout.neighbours:
        return {}
    if models.run is None or any(site.remote for site in models.run.stored.sites.values()):
        return {name: load_mean(models.paths.neighbours(name)) for name in sites}
    kind, groups, means = preparation.data.kind, load_groups(models.paths), dict[str, NeighbourMean]()
    sound = {name: (without(one, impossible(one, profile, kind)), profile) for name, (one, profile) in read.items()}
    for group in groups:
        # A site that sat out an update is in no group, unless there is only one.
        members = [name for name in sites if models.client_of[name] in group.clients or len(groups) == 1]
        if given := {name: sound[name] for name in members if name in sound}:
            means |= _of_group(group, given, members, models.client_of, preparation.features.fewest_neighbours)
    return means


def with_mean(series: SiteSeries, means: Mapping[str, NeighbourMean]) -> SiteSeries:
    return replace(series, neighbours=means.get(series.site.name))


def _of_group(
    group: Group, read: Read, members: list[str], client_of: Mapping[str, str], fewest: int
) -> dict[str, NeighbourMean]:
    edges = [
        group.slots.given_in(microseconds(one.times[[0, -1]]), one.findings.convention) for one, _ in read.values()
    ]
    span = range(int(np.min(edges)), int(np.max(edges)) + 1)
    terms = {name: term_of(series, profile, group.slots, span) for name, (series, profile) in read.items()}
    by_client: dict[str, np.ndarray] = {}
    for name, term in terms.items():
        by_client[client_of[name]] = by_client.get(client_of[name], 0) + ~np.isnan(term)
    present = np.array(list(by_client.values()))
    count, total = present.sum(axis=0) * ((present > 0).sum(axis=0) >= fewest), np.nansum(list(terms.values()), axis=0)
    nothing = np.full(len(span), np.nan)
    return {
        name: NeighbourMean.of_others(group.slots, span.start, terms.get(name, nothing), total, count)
        for name in members
    }
