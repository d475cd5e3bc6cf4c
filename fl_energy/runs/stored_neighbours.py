"""On disk: a run's regions of neighbours, and the mean that each site has been given."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from fl_energy.config.values import Section
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.neighbour_means import NeighbourMean, Slots
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot, read_json, write_json


class Region(Section):
    """Each of its groups of clients has sums of its own. The region's mean is made of those alone."""

    groups: list[list[str]]
    # By client: the numbers of the other groups that are nearest to it.
    nearest: dict[str, list[int]]
    slots: Slots
    # The first slot that no sum has had.
    until: int
    # What the server has had of each client, to form the groups.
    formed_by: Literal["coordinates", "sketches"] | None = None
    # Its models have learnt from readings that were rounded before they were summed.
    coarse: bool = False

    def groups_seen_by(self, client: str) -> tuple[int, ...]:
        """Its own first."""
        return next(number for number, group in enumerate(self.groups) if client in group), *self.nearest[client]

    @property
    def clients(self) -> list[str]:
        return [name for group in self.groups for name in group]


def save_regions(paths: RunPaths, regions: list[Region]) -> None:
    write_json(paths.regions, {"regions": [region.model_dump() for region in regions]})


def load_regions(paths: RunPaths) -> list[Region]:
    return [Region.model_validate(region) for region in read_json(paths.regions)["regions"]]


def save_mean(file: Path, mean: NeighbourMean) -> None:
    Snapshot({"mean": {"values": mean.values}}, {"slots": mean.slots.model_dump(), "first": mean.first}).save(file)


def load_mean(file: Path) -> NeighbourMean:
    stored = Snapshot.load(file)
    return NeighbourMean(Slots(**stored.facts["slots"]), stored.facts["first"], stored.groups["mean"]["values"])


def with_stored_mean(series: SiteSeries, layout: Layout, paths: RunPaths) -> SiteSeries:
    return replace(series, neighbours=load_mean(paths.neighbours(series.site.name))) if layout.neighbours else series
