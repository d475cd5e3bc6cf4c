"""Two secure sums in each group give the means: how many have a reading, and where those are enough, the readings."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import median
from typing import Any, Literal

import numpy as np
import pandas as pd
from flwr.serverapp import Grid

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.neighbour_means import MOST_MEANS, Slots, sums_seen
from fl_energy.errors import InputError, listing
from fl_energy.federation.neighbours import at_client
from fl_energy.federation.neighbours.groups import nearest_groups, needs_parting, on_the_globe, regions_of, width_for
from fl_energy.federation.protocol.link import Link, messages_of
from fl_energy.federation.protocol.messages import PROTOCOL, MessageType, RequestT, Summable
from fl_energy.federation.secure.sums import SecureSums, Total
from fl_energy.runs.observer import Survey
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_neighbours import Region, load_regions, save_regions

# By client.
Spans = Mapping[str, Sequence[at_client.Span]]

_MOSTLY_THERE = 0.8


@dataclass(frozen=True)
class Summed:
    """What became of a region's newest readings."""

    region: Region
    steps: int = 0
    absent: Sequence[str] = ()
    # Why a group had no sum.
    problems: Sequence[str] = ()


def with_neighbours(
    grid: Grid, survey: Survey, preparation: Preparation, paths: RunPaths, wait: float, earlier: Layout | None = None
) -> Survey:
    """Afterwards every site holds its neighbours' means over all of the run's periods.

    Models that go on from an `earlier` layout keep their number of means, however the fleet has changed.
    """
    settings, link = preparation.features, Link(grid, survey.clients, wait)
    request = at_client.NeighbourRequest(preparation=preparation)
    if not settings.neighbours:
        return survey
    if len(link.clients) < settings.fewest_neighbours:
        raise InputError(
            f"The mean of {len(link.clients)} client(s) would hide too little: --neighbours needs "
            f"{settings.fewest_neighbours}. Add sites, or lower features.fewest_neighbours."
        )
    told = link.ask(at_client.SPAN, request)
    spans, step = {name: one.spans for name, one in told.items()}, round(survey.layout.step_seconds * 1e6)
    formed_by: Literal["coordinates", "sketches"] | None = None
    points = dict.fromkeys(spans, np.zeros(1))
    if needs_parting(len(spans), settings):
        formed_by = "coordinates" if all(one.placed for one in told.values()) else "sketches"
        points = (
            _places(link, request)
            if formed_by == "coordinates"
            else _sketches(link, request, survey, _slots(spans, step))
        )
    regions, warnings = [], []
    for groups in regions_of(points, settings):
        own = {name: spans[name] for group in groups for name in group}
        slots = _slots(own, step)
        span = _covered(own, slots, settings.fewest_neighbours)
        nearest = nearest_groups(groups, points)
        region = Region(groups=groups, nearest=nearest, slots=slots, until=span.stop, formed_by=formed_by, coarse=True)
        summing = _RegionSum(link, request, region, span, _objectors(told.values()))
        steps = summing.carry_out(groups, lambda _: None) if span else 0
        if not steps:
            raise InputError(
                f"Of {listing(own)}, no {settings.fewest_neighbours} of a group have a reading at the same time, "
                "so there is no neighbours' mean. Give readings that overlap, or drop --neighbours."
            )
        warnings += _on_lacks(list(own), slots, steps / len(_covered(own, slots, 1)))
        regions.append(region)
    save_regions(paths, regions)
    most_groups = max(len(region.groups) for region in regions)
    means = (earlier and earlier.neighbours) or (min(1 + most_groups, MOST_MEANS) if most_groups > 1 else 1)
    return replace(survey, layout=survey.layout.but(neighbours=means), warnings=survey.warnings + warnings)


def sum_newest(grid: Grid, preparation: Preparation, layout: Layout, paths: RunPaths, deadline: float) -> list[Summed]:
    """After a run: the readings since the last sum, of the clients that answer. No slot is summed twice."""
    request = at_client.NeighbourRequest(
        protocol=PROTOCOL, preparation=preparation.with_data(start=None, end=None), layout=layout
    )
    unnamed = Link(grid, {node: f"node {node}" for node in grid.get_node_ids()}, tolerant=True, insistent=True)
    told = unnamed.ask(at_client.SPAN, request, optional=True, deadline=deadline)
    answers = {node: told[name] for node, name in unnamed.clients.items() if name in told}
    named = {node: one.client for node, one in answers.items() if one.spans}
    link = Link(grid, named, tolerant=True, insistent=True)
    regions, fewest, results = load_regions(paths), preparation.features.fewest_neighbours, []
    spans = {one.client: one.spans for one in answers.values() if one.spans}
    for number, region in enumerate(regions):

        def spend(until: int, number: int = number) -> None:
            regions[number] = regions[number].but(until=until)
            save_regions(paths, regions)

        present = [[name for name in group if name in spans] for group in region.groups]
        problems = [
            f"only {len(there)} of {listing(group, 3)} have readings, and it takes {fewest}"
            for group, there in zip(region.groups, present, strict=True)
            if len(there) < fewest
        ]
        steps, groups = 0, [group for group in present if len(group) >= fewest]
        own = {name: spans[name] for group in groups for name in group}
        if own and (span := range(region.until, _covered(own, region.slots, fewest).stop)):
            summing = _RegionSum(link, request, region, span, _objectors(answers.values()), deadline)
            steps = summing.carry_out(groups, spend)
            problems += [f"one of {listing(group, 3)} dropped out during the sum" for group in summing.broken]
        results.append(Summed(regions[number], steps, [name for name in region.clients if name not in spans], problems))
    return results


@dataclass(frozen=True)
class _GroupTotal:
    nodes: list[int]
    # By slot, and 0 where too few have a reading.
    total: np.ndarray
    sites: np.ndarray


@dataclass
class _RegionSum:
    link: Link
    request: at_client.NeighbourRequest
    region: Region
    span: range
    objectors: set[str]
    deadline: float | None = None
    # The groups whose sums failed.
    broken: list[list[str]] = field(default_factory=list)

    def carry_out(self, groups: list[list[str]], spend: Callable[[int], None]) -> int:
        """How many slots have a mean. Before any readings are asked for, `spend` is told up to where they go."""
        summed, reached = dict[int, _GroupTotal](), 0

        def reach(slots: int) -> None:
            nonlocal reached
            reached = max(reached, slots)
            spend(self.span.start + reached)

        for group in groups:
            if one := self._of_group(self.link.subset(group), reach):
                summed[self.region.groups_seen_by(group[0])[0]] = one
            else:
                self.broken.append(group)
        sums = {number: np.stack([one.total, one.sites]) for number, one in summed.items()}
        for one in summed.values():
            self._hand_out(sums, one.nodes)
        return int(np.count_nonzero(sum(one.sites for one in summed.values())))

    def _hand_out(self, sums: Mapping[int, np.ndarray], nodes: list[int]) -> None:
        seen = {node: self.region.groups_seen_by(self.link.clients[node]) for node in nodes}
        results = {}
        for groups in set(seen.values()):
            totals, sites = sums_seen(sums, groups)
            arrays = {"totals": totals, "sites": sites.astype(np.int32)}
            results[groups] = self.request.model_copy(update={"arrays": arrays})
        self.link.ask(
            at_client.KEEP, {node: results[seen[node]] for node in nodes}, optional=True, deadline=self.deadline
        )

    def _of_group(self, link: Link, reach: Callable[[int], None]) -> _GroupTotal | None:
        fewest = self.request.preparation.features.fewest_neighbours
        asked: dict[str, Any] = {"preparation": self.request.preparation, "layout": self.request.layout}
        sums = SecureSums(link, self.request.preparation, fewest / len(link.clients), self.deadline)
        counting = at_client.CountRequest(**asked, slots=self.region.slots, span=(self.span.start, self.span.stop))
        counted = _sum(sums, at_client.COUNT, counting, list(link.clients))
        if counted is None:
            return None
        clients, sites = counted.values.astype(np.int32).reshape(2, -1)
        total, enough = np.zeros(len(self.span)), clients >= fewest
        if enough.any():
            reach(int(np.flatnonzero(enough)[-1]) + 1)
            # Without one of those counted, a slot could have too few.
            sums.least_share, sums.steady = 1.0, False
            members = sorted(link.clients[node] for node in counted.nodes)
            objectors = [name for name in members if name in self.objectors]
            giving = at_client.GiveRequest(**asked, arrays={"clients": clients}, members=members, objectors=objectors)
            given = _sum(sums, at_client.GIVE, giving, counted.nodes)
            if given is None:
                return None
            total[enough] = given.values
        return _GroupTotal(counted.nodes, total, sites * enough)


def _sum(sums: SecureSums, kind: MessageType[RequestT, Summable], request: RequestT, nodes: list[int]) -> Total | None:
    # It is a site's ledger that keeps the same readings out of two different sums.
    return sums.of(messages_of(kind, dict.fromkeys(nodes, request)), uuid.uuid4().hex)


def _objectors(told: Iterable[at_client.Spans]) -> set[str]:
    return {one.client for one in told if one.objects}


def _slots(spans: Spans, step: int) -> Slots:
    return Slots.shared_by(step, [(first, convention) for own in spans.values() for first, _, convention in own])


def _places(link: Link, request: at_client.NeighbourRequest) -> dict[str, np.ndarray]:
    return {
        name: on_the_globe(reply.arrays["place"].tolist()) for name, reply in link.ask(at_client.PLACE, request).items()
    }


def _sketches(link: Link, request: at_client.NeighbourRequest, survey: Survey, slots: Slots) -> dict[str, np.ndarray]:
    ends: dict[str, dict[str, int]] = {}
    steps = []
    for name, site in survey.sites.items():
        first, last = (pd.Timestamp(stamp).value // 1000 for stamp in site.periods["train"])
        ends.setdefault(site.client, {})[name] = last
        steps.append((last - first) / slots.step)
    asking = partial(
        at_client.SketchRequest, preparation=request.preparation, slots=slots, width=width_for(median(steps))
    )
    requests = {node: asking(ends=ends[name]) for node, name in link.clients.items()}
    return {name: reply.arrays["sketch"] for name, reply in link.ask(at_client.SKETCH, requests).items()}


def _covered(spans: Spans, slots: Slots, clients: int) -> range:
    """The slots that so many clients reach. A stray stamp at one site then costs nothing."""
    edges = [np.array([slots.given_in(np.array(one[:2]), one[2]) for one in own]) for own in spans.values()]
    firsts, lasts = sorted(int(own.min()) for own in edges), sorted(int(own.max()) for own in edges)
    return range(firsts[clients - 1], lasts[-clients] + 1)


def _on_lacks(clients: list[str], slots: Slots, share: float) -> list[str]:
    unsure = (
        f"Only some of {listing(clients, 3)} say which end of its interval a stamp marks, so the others' readings "
        "count a step late in the neighbours' mean. Give --stamps."
    )
    rare = (
        f"Among {listing(clients, 3)}, the neighbours' mean is withheld at {1 - share:.0%} of the steps, where too few "
        "have a reading. There, a site forecasts alone."
    )
    return [unsure] * slots.cautious + [rare] * (share < _MOSTLY_THERE)
