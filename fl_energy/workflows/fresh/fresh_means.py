"""The neighbours' mean for fresh readings: from the files where all are here, or else as the last sum has left it."""

from collections.abc import Mapping

import numpy as np

from fl_energy.data.features.neighbour_means import COARSE_STEP, NeighbourMean, sums_seen
from fl_energy.data.features.profile import Profile
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.federation.secure.fixed_point import RESOLUTION
from fl_energy.runs.stored_neighbours import Region, load_mean, load_regions
from fl_energy.workflows.fresh.saved_models import SavedModels

Read = Mapping[str, tuple[SiteSeries, Profile]]


def neighbour_means(models: SavedModels, label: str, read: Read, sites: list[str]) -> dict[str, NeighbourMean]:
    """For those of `sites` that have one. The numbers are those that a secure sum of these files would give."""
    layout, preparation = models.inputs_of(label)
    if not layout.neighbours:
        return {}
    if models.run is None or any(site.remote for site in models.run.stored.sites.values()):
        return {name: load_mean(models.paths.neighbours(name)) for name in sites}
    fewest = preparation.features.fewest_neighbours
    regions, means = load_regions(models.paths), dict[str, NeighbourMean]()
    for region in regions:
        # A site that sat out an update is in no group, unless there is only one.
        only = len(regions) == len(region.groups) == 1
        groups = [[name for name in sites if only or models.client_of[name] in group] for group in region.groups]
        if given := {name: read[name] for group in groups for name in group if name in read}:
            means |= _of_region(region, groups, given, models.client_of, fewest)
    return means


def _of_region(
    region: Region, groups: list[list[str]], read: Read, client_of: Mapping[str, str], fewest: int
) -> dict[str, NeighbourMean]:
    # It imports Flower, which other forecasts should not wait for.
    from fl_energy.federation.neighbours.at_client import term_of

    slots = region.slots
    edges = [slots.given_in(microseconds(one.times[[0, -1]]), one.findings.convention) for one, _ in read.values()]
    span = range(int(np.min(edges)), int(np.max(edges)) + 1)
    nothing, grid = np.full(len(span), np.nan), COARSE_STEP if region.coarse else RESOLUTION
    terms = {
        name: term_of(*read[name], slots, span, grid) if name in read else nothing for group in groups for name in group
    }
    sums = {
        number: _summed({name: terms[name] for name in group}, client_of, fewest)
        for number, group in enumerate(groups)
        if group
    }
    return {
        name: NeighbourMean.of_others(
            slots, span.start, terms[name], *sums_seen(sums, [number, *region.nearest.get(client_of[name], [])])
        )
        for number, group in enumerate(groups)
        for name in group
    }


def _summed(terms: Mapping[str, np.ndarray], client_of: Mapping[str, str], fewest: int) -> np.ndarray:
    """A group's total and its number of sites, by slot: both 0 where too few clients have a reading."""
    by_client: dict[str, np.ndarray] = {}
    for name, term in terms.items():
        by_client[client_of[name]] = by_client.get(client_of[name], 0) + ~np.isnan(term)
    present = np.array(list(by_client.values()))
    enough = (present > 0).sum(axis=0) >= fewest
    return np.asarray(np.stack([np.nansum(list(terms.values()), axis=0), present.sum(axis=0)]) * enough)
