"""Two secure sums give each group its mean: how many have a reading, and where those are enough, the readings."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from fl_energy.config.data_settings import Preparation
from fl_energy.data.layout import Layout
from fl_energy.data.neighbours import Slots
from fl_energy.errors import InputError, listing
from fl_energy.federation.client.site_neighbours import COUNT, GIVE, KEEP, PLACE, SPAN
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.protocol.secure_sum import SecureSums, Total
from fl_energy.federation.server.neighbour_groups import grouped
from fl_energy.runs.observer import Survey
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_neighbours import Group, load_groups, save_groups

# By client, for each of its sites: the first and the last stamp, and which end they mark.
Spans = Mapping[str, Sequence[Sequence[Any]]]

_MOSTLY_THERE = 0.8


@dataclass(frozen=True)
class Summed:
    """What became of a group's newest readings."""

    group: Group
    steps: int = 0
    absent: Sequence[str] = ()
    # Why no sum came about.
    problem: str | None = None


def with_neighbours(grid: Grid, survey: Survey, preparation: Preparation, paths: RunPaths, wait: float) -> Survey:
    """Afterwards every site holds its neighbours' mean over all of the run's periods."""
    settings, link, facts = preparation.features, Link(grid, survey.clients, wait), {"preparation": preparation}
    if not settings.neighbours:
        return survey
    if len(link.clients) < settings.fewest_neighbours:
        raise InputError(
            f"The mean of {len(link.clients)} client(s) would hide too little: --neighbours needs "
            f"{settings.fewest_neighbours}. Add sites, or lower features.fewest_neighbours."
        )
    everyone = dict.fromkeys(link.clients, Content(facts=facts))
    asked = link.ask_each(PLACE, everyone) if len(link.clients) > settings.largest_group else {}
    places = {name: reply.facts["place"] for name, reply in asked.items()}
    spans = {name: reply.facts["spans"] for name, reply in link.ask_each(SPAN, everyone).items()}
    nowhere = [name for name, place in places.items() if not place]
    warnings = [f"Neighbours are grouped by name, as {listing(nowhere)} have no coordinates."] * bool(nowhere)
    groups = []
    for clients in grouped(list(spans), places, settings.largest_group):
        stamps = [(first, convention) for name in clients for first, _, convention in spans[name]]
        slots = Slots.shared_by(round(survey.layout.step_seconds * 1e6), stamps)
        span = _covered({name: spans[name] for name in clients}, slots, settings.fewest_neighbours)
        steps = _GroupSum(link.subset(clients), facts, slots, span).carry_out(lambda _: None) if span else 0
        if not steps:
            raise InputError(
                f"Of {listing(clients)}, no {settings.fewest_neighbours} have a reading at the same time, so there is "
                "no neighbours' mean. Give readings that overlap, or drop --neighbours."
            )
        warnings += _on_lacks(clients, slots, steps / len(_covered({name: spans[name] for name in clients}, slots, 1)))
        groups.append(Group(clients=clients, slots=slots, until=span.stop))
    save_groups(paths, groups)
    number_of = {name: number for number, group in enumerate(groups) for name in group.clients}
    sites = {name: site.but(group=number_of[site.client]) for name, site in survey.sites.items()}
    return replace(survey, layout=survey.layout.but(neighbours=True), sites=sites, warnings=survey.warnings + warnings)


def sum_newest(grid: Grid, preparation: Preparation, layout: Layout, paths: RunPaths, deadline: float) -> list[Summed]:
    """After a run: the readings since the last sum, of the clients that answer. No slot is summed twice."""
    facts = {"preparation": preparation.with_data(start=None, end=None), "layout": layout}
    unnamed, request = (
        Link(grid, {node: f"node {node}" for node in grid.get_node_ids()}, tolerant=True),
        Content(facts=facts),
    )
    asking = [Message(request.to_records(), node, SPAN) for node in unnamed.clients]
    replies = unnamed.exchange(asking, optional=True, deadline=deadline)
    answers = {reply.metadata.src_node_id: Content.of(reply).facts for reply in replies}
    link = Link(grid, {node: one["client"] for node, one in answers.items() if one["spans"]}, tolerant=True)
    groups, fewest, results = load_groups(paths), preparation.features.fewest_neighbours, []
    for number, group in enumerate(groups):
        spans = {one["client"]: one["spans"] for one in answers.values() if one["spans"]}
        spans = {name: spans[name] for name in group.clients if name in spans}
        result = Summed(group, absent=[name for name in group.clients if name not in spans])
        if len(spans) < fewest:
            results.append(replace(result, problem=f"only {len(spans)} clients have readings, and it takes {fewest}"))
            continue

        def spend(until: int, number: int = number) -> None:
            groups[number] = groups[number].but(until=until)
            save_groups(paths, groups)

        span = range(group.until, _covered(spans, group.slots, fewest).stop)
        steps = _GroupSum(link.subset(spans), facts, group.slots, span, deadline).carry_out(spend) if span else 0
        problem = "a client dropped out during the sum" if steps is None else None
        results.append(replace(result, group=groups[number], steps=steps or 0, problem=problem))
    return results


@dataclass
class _GroupSum:
    link: Link
    facts: dict[str, Any]
    slots: Slots
    span: range
    deadline: float | None = None

    def carry_out(self, spend: Callable[[int], None]) -> int | None:
        """How many slots have a mean, or None if a client dropped out. `spend` is told first up to where they go."""
        fewest = self.facts["preparation"].features.fewest_neighbours
        sums = SecureSums(self.link, self.facts, fewest / len(self.link.clients), self.deadline)
        asked = {"slots": self.slots, "span": [self.span.start, self.span.stop]}
        counted = self._sum(sums, COUNT, Content(facts=self.facts | asked), list(self.link.clients))
        if counted is None:
            return None
        clients, sites = counted.values.astype(np.int32).reshape(2, -1)
        if not (enough := clients >= fewest).any():
            return 0
        spend(self.span.start + int(np.flatnonzero(enough)[-1]) + 1)
        # Without one of those counted, a slot could have too few.
        sums.least_share, sums.steady = 1.0, False
        members = sorted(self.link.clients[node] for node in counted.nodes)
        given = self._sum(
            sums, GIVE, Content({"clients": clients}, facts=self.facts | {"members": members}), counted.nodes
        )
        if given is None:
            return None
        total = np.zeros(len(self.span))
        total[enough] = given.values
        result = Content({"total": total, "sites": sites * enough}, facts=self.facts).to_records()
        self.link.exchange((Message(result, node, KEEP) for node in given.nodes), optional=True, deadline=self.deadline)
        return int(enough.sum())

    def _sum(self, sums: SecureSums, message_type: str, request: Content, nodes: list[int]) -> Total | None:
        # It is a site's ledger that keeps the same readings out of two different sums.
        records, turn = request.to_records(), uuid.uuid4().hex
        return sums.of([Message(records, node, message_type) for node in nodes], turn)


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
