"""A client's part in its group's mean: it gives its scaled readings under masks, and keeps the others' mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.neighbour_means import NeighbourMean, Slots
from fl_energy.data.features.profile import Profile
from fl_energy.data.features.sketch import WIDTHS, sketch_of
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.secure_replies import masked
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.secure.fixed_point import on_the_grid
from fl_energy.runs.site_log import kind_of
from fl_energy.runs.stored_models import load_profile
from fl_energy.runs.stored_neighbours import load_mean, save_mean
from fl_energy.storage import Snapshot

SPAN = "query.neighbours_span"
PLACE = "query.neighbours_place"
SKETCH = "query.neighbours_sketch"
COUNT = "query.neighbours_count"
GIVE = "query.neighbours_give"
KEEP = "query.neighbours_keep"


def term_of(series: SiteSeries, profile: Profile, slots: Slots, span: range) -> np.ndarray:
    scaled = profile.target.scale(series.measured)
    return on_the_grid(slots.term(scaled, series.times, series.findings.convention, span))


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


@client_action(SPAN, Sends.DESCRIPTION)
def tell_span(participant: Participant, request: Content) -> Content:
    spans = [
        [*microseconds(series.times[[0, series.length - 1]]).tolist(), series.findings.convention]
        for series, _ in _readable(participant, request)
    ]
    placed = any(site.latitude is not None for site in participant.sites.values())
    return Content(facts={"client": participant.settings.name, "spans": spans, "placed": placed})


@client_action(PLACE, Sends.PLACE)
def tell_place(participant: Participant, request: Content) -> Content:
    """To a tenth of a degree."""
    places = [(site.latitude, site.longitude) for site in participant.sites.values() if site.latitude is not None]
    return Content(facts={"place": [round(fmean(axis), 1) for axis in zip(*places, strict=True)]})


@client_action(SKETCH, Sends.SKETCH)
def tell_sketch(participant: Participant, request: Content) -> Content:
    """Of the training periods, whose last stamps the request has."""
    slots, width, terms = Slots(**request.facts["slots"]), request.facts["width"], []
    if width not in WIDTHS:
        raise Refusal(f"A sketch has one of the widths {WIDTHS}.")
    for series, profile in _readable(participant, request):
        edges = np.array([microseconds(series.times[:1])[0], request.facts["ends"][series.site.name]])
        first, last = slots.given_in(edges, series.findings.convention)
        terms.append((first, term_of(series, profile, slots, range(first, last + 1))))
    return Content({"sketch": sketch_of(terms, slots.step, width)})


@client_action(COUNT, Sends.COUNTS)
def count_readings(participant: Participant, request: Content) -> Content:
    """For each slot: whether the client has a reading, and then how many of its sites have."""
    slots, span = Slots(**request.facts["slots"]), range(*request.facts["span"])
    terms = dict.fromkeys(_of_the_run(participant), np.full(len(span), np.nan))
    terms |= {one.site.name: term_of(one, profile, slots, span) for one, profile in _readable(participant, request)}
    _Pending(slots, span.start, terms).save(participant)
    sites = np.sum([~np.isnan(term) for term in terms.values()], axis=0)
    return masked(participant, request, np.concatenate([sites > 0, sites]))


@client_action(GIVE, Sends.FOR_NEIGHBOURS)
def give_readings(participant: Participant, request: Content) -> Content:
    pending, clients = _Pending.load(participant), request.arrays["clients"]
    enough = clients >= request.preparation.features.fewest_neighbours
    given = np.nansum(list(pending.by_site.values()), axis=0)
    if participant.gate:
        ticks = pending.slots.ticks(range(pending.first, pending.first + len(given)))
        participant.gate.check_given(request.facts["members"], pending.slots.step, ticks[enough], given[enough])
    return masked(participant, request, given[enough])


@client_action(KEEP, Sends.NOTHING)
def keep_mean(participant: Participant, request: Content) -> Content:
    pending = _Pending.load(participant)
    for name, own in pending.by_site.items():
        mean = NeighbourMean.of_others(
            pending.slots, pending.first, own, request.arrays["totals"], request.arrays["sites"]
        )
        file = participant.paths.neighbours(name)
        save_mean(file, load_mean(file).followed_by(mean) if "layout" in request.facts else mean)
    participant.cache.forget_windows()
    return Content()


def _of_the_run(participant: Participant) -> list[str]:
    """A node may have gained sites since."""
    return [name for name in participant.sites if participant.paths.profile(name).exists()]


def _readable(participant: Participant, request: Content) -> Iterator[tuple[SiteSeries, Profile]]:
    """A request with a layout comes after the run. One site's broken file must then not stop the others."""
    for name in _of_the_run(participant):
        profile = load_profile(participant.paths.profile(name))
        if "layout" not in request.facts:
            yield participant.cache.series(name, request.preparation), profile
            continue
        try:
            layout = Layout.model_validate(request.facts["layout"])
            yield participant.cache.fresh(name, request.preparation, layout, profile), profile
        except Refusal:
            raise
        except InputError as error:
            kind_of(error, participant.settings.log, f"Site {name!r}")
