"""A client's part in its group's mean: it gives its scaled readings under masks, and keeps the others' mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.config.values import Convention
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.neighbour_means import COARSE_STEP, NeighbourMean, Slots
from fl_energy.data.features.profile import Profile
from fl_energy.data.quality.screening import screened
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.neighbours.groups import WIDTHS, sketch_of
from fl_energy.federation.protocol.messages import Content, MessageType, SiteRequest, Summable
from fl_energy.runs.site_log import log_and_redact
from fl_energy.runs.stored_models import load_profile
from fl_energy.runs.stored_neighbours import load_mean, save_mean
from fl_energy.runs.sum_terms import SumTerms
from fl_energy.storage import Snapshot

# Of a site: its first and last stamp, and which end of its interval a stamp marks.
Span = tuple[int, int, Convention | None]


class NeighbourRequest(SiteRequest):
    # Only after the run.
    layout: Layout | None = None


class Spans(Content):
    client: str
    spans: list[Span]
    placed: bool
    # Its policy lacks `regroup`.
    objects: bool


class SketchRequest(NeighbourRequest):
    slots: Slots
    width: int
    # By site: the last stamp of training.
    ends: dict[str, int]


class CountRequest(NeighbourRequest):
    slots: Slots
    span: tuple[int, int]


class GiveRequest(NeighbourRequest):
    members: list[str]
    objectors: list[str]


SPAN = MessageType("query.neighbours_span", NeighbourRequest, Spans, Sends.DESCRIPTION)
PLACE = MessageType("query.neighbours_place", NeighbourRequest, Content, Sends.PLACE)
SKETCH = MessageType("query.neighbours_sketch", SketchRequest, Content, Sends.SKETCH)
COUNT = MessageType("query.neighbours_count", CountRequest, Summable, Sends.COUNTS)
GIVE = MessageType("query.neighbours_give", GiveRequest, Summable, Sends.FOR_NEIGHBOURS)
KEEP = MessageType("query.neighbours_keep", NeighbourRequest, Content, Sends.NOTHING)


def term_of(series: SiteSeries, profile: Profile, slots: Slots, span: range, grid: float = COARSE_STEP) -> np.ndarray:
    scaled = profile.target.scale(series.readings.as_they_came)
    return np.rint(slots.term(scaled, series.times, series.findings.convention, span) / grid) * grid


@dataclass(frozen=True)
class _Pending:
    """A client's terms are fixed when it is counted, since its files may change before it gives them."""

    slots: Slots
    first: int
    by_site: dict[str, np.ndarray]

    @classmethod
    def load(cls, participant: Participant) -> "_Pending":
        stored = Snapshot.load(participant.paths.neighbour_terms(participant.settings.name))
        return cls(Slots(**stored.facts["slots"]), stored.facts["first"], stored.groups["terms"])

    def save(self, participant: Participant) -> None:
        facts = {"slots": self.slots.model_dump(), "first": self.first}
        Snapshot({"terms": self.by_site}, facts).save(participant.paths.neighbour_terms(participant.settings.name))


@answers(SPAN)
def tell_span(participant: Participant, request: NeighbourRequest) -> Spans:
    spans: list[Any] = [
        (*microseconds(series.times[[0, series.length - 1]]).tolist(), series.findings.convention)
        for series, _ in _readable(participant, request)
    ]
    placed = any(site.latitude is not None for site in participant.sites.values())
    objects = bool(participant.gate and not participant.gate.permissions.policy.regroup)
    return Spans(client=participant.settings.name, spans=spans, placed=placed, objects=objects)


@answers(PLACE)
def tell_place(participant: Participant, request: NeighbourRequest) -> Content:
    """To a tenth of a degree."""
    places = [(site.latitude, site.longitude) for site in participant.sites.values() if site.latitude is not None]
    return Content(arrays={"place": np.array([round(fmean(axis), 1) for axis in zip(*places, strict=True)])})


@answers(SKETCH)
def tell_sketch(participant: Participant, request: SketchRequest) -> Content:
    """Of the training periods, whose last stamps the request has."""
    slots, width, terms = request.slots, request.width, []
    if width not in WIDTHS:
        raise Refusal(f"A sketch has one of the widths {WIDTHS}.")
    for series, profile in _readable(participant, request):
        edges = np.array([microseconds(series.times[:1])[0], request.ends[series.site.name]])
        first, last = slots.given_in(edges, series.findings.convention)
        terms.append((first, term_of(series, profile, slots, range(first, last + 1))))
    return Content(arrays={"sketch": sketch_of(terms, slots.step, width)})


@answers(COUNT)
def count_readings(participant: Participant, request: CountRequest) -> Summable:
    """For each slot: whether the client has a reading, and then how many of its sites have."""
    slots, span = request.slots, range(*request.span)
    terms = dict.fromkeys(_of_the_run(participant), np.full(len(span), np.nan))
    terms |= {one.site.name: term_of(one, profile, slots, span) for one, profile in _readable(participant, request)}
    _Pending(slots, span.start, terms).save(participant)
    sites = np.sum([~np.isnan(term) for term in terms.values()], axis=0)
    return Summable(arrays={"term": np.concatenate([sites > 0, sites])})


@answers(GIVE)
def give_readings(participant: Participant, request: GiveRequest) -> Summable:
    pending, clients = _Pending.load(participant), request.arrays["clients"]
    enough = clients >= request.preparation.features.fewest_neighbours
    given = np.nansum(list(pending.by_site.values()), axis=0)
    if participant.gate:
        ticks = pending.slots.ticks(range(pending.first, pending.first + len(given)))
        participant.gate.check_given(
            SumTerms(sorted(request.members), request.objectors, pending.slots.step, ticks[enough], given[enough])
        )
    return Summable(arrays={"term": given[enough]})


@answers(KEEP)
def keep_mean(participant: Participant, request: NeighbourRequest) -> Content:
    pending = _Pending.load(participant)
    for name, own in pending.by_site.items():
        mean = NeighbourMean.of_others(
            pending.slots, pending.first, own, request.arrays["totals"], request.arrays["sites"]
        )
        file = participant.paths.neighbours(name)
        save_mean(file, load_mean(file).followed_by(mean) if request.layout else mean)
    participant.cache.forget_windows()
    return Content()


def _of_the_run(participant: Participant) -> list[str]:
    """A node may have gained sites since."""
    return [name for name in participant.sites if participant.paths.profile(name).exists()]


def _readable(participant: Participant, request: NeighbourRequest) -> Iterator[tuple[SiteSeries, Profile]]:
    """A request with a layout comes after the run. One site's broken file must then not stop the others."""
    for name in _of_the_run(participant):
        profile = load_profile(participant.paths.profile(name))
        if request.layout is None:
            series = participant.cache.series(name, request.preparation)
            yield screened(series, profile, request.preparation.data.kind), profile
            continue
        try:
            yield participant.cache.fresh(name, request.preparation, request.layout, profile), profile
        except Refusal:
            raise
        except InputError as error:
            log_and_redact(error, participant.settings.log, f"Site {name!r}")
