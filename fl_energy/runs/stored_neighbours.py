"""On disk: a run's groups of neighbours, and the mean that each site has been given."""

from dataclasses import replace
from pathlib import Path

from fl_energy.config.values import Section
from fl_energy.data.layout import Layout
from fl_energy.data.neighbours import NeighbourMean, Slots
from fl_energy.data.series import SiteSeries
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot, read_json, write_json


class Group(Section):
    clients: list[str]
    slots: Slots
    # The first slot that no sum has had.
    until: int


def save_groups(paths: RunPaths, groups: list[Group]) -> None:
    write_json(paths.neighbour_groups, {"groups": [group.model_dump() for group in groups]})


def load_groups(paths: RunPaths) -> list[Group]:
    return [Group.model_validate(group) for group in read_json(paths.neighbour_groups)["groups"]]


def save_mean(file: Path, mean: NeighbourMean) -> None:
    Snapshot({"mean": {"values": mean.values}}, {"slots": mean.slots.model_dump(), "first": mean.first}).save(file)


def load_mean(file: Path) -> NeighbourMean:
    stored = Snapshot.load(file)
    return NeighbourMean(Slots(**stored.facts["slots"]), stored.facts["first"], stored.groups["mean"]["values"])


def with_stored_mean(series: SiteSeries, layout: Layout, paths: RunPaths) -> SiteSeries:
    return replace(series, neighbours=load_mean(paths.neighbours(series.site.name))) if layout.neighbours else series
