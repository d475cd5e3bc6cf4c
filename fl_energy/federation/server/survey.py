"""Before any training: who the clients are, what their sites have, and the inputs they will share."""

import shlex
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from flwr.serverapp import Grid

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import PretrainedSettings
from fl_energy.data.features.agreement import SiteDescription, agree_on_layout, check_same_clock, fitting_layout
from fl_energy.data.features.layout import Layout, PretrainedModel, site_digest
from fl_energy.data.features.pretrained_inputs import with_pretrained
from fl_energy.data.windows.schedule import Schedule
from fl_energy.data.windows.split import calendar_cuts, refit_times
from fl_energy.data.windows.young import much_shorter
from fl_energy.errors import InputError, listing
from fl_energy.federation.client import site_survey
from fl_energy.federation.protocol.link import Link, messages_of
from fl_energy.federation.protocol.messages import PROTOCOL, Seeds, protocol_of, require_protocol
from fl_energy.models.pretrained.checkpoint import identify
from fl_energy.runs.observer import Survey
from fl_energy.runs.record import SiteRecord
from fl_energy.storage import Arrays

T = TypeVar("T")
_PROBLEMS_SHOWN = 5
# Series for the pretrained model to forecast: about half an hour of a core.
_MANY_SERIES = 20_000


def survey_sites(
    grid: Grid,
    preparation: Preparation,
    earlier_fingerprints: dict[str, str],
    layout: Layout | None = None,
    wait: float = 0.0,
    methods: Sequence[Method] = (),
    planned: Schedule | None = None,
    pretrained: PretrainedSettings | None = None,
    seeds: Seeds | None = None,
    known: Iterable[str] = (),
) -> Survey:
    """`layout` is given where a model already exists, whose inputs the sites must then provide.

    `methods` are those to come, which a site with a policy may refuse at once. An update has been `planned`.
    `known` are the fingerprints that sites on their own machines have given before.
    """
    # The mean comes after the survey.
    layout = layout and layout.but(neighbours=0)
    # Flower's runtime draws node ids at random, so order comes from the names that the nodes give.
    unnamed = Link(grid, {node_id: f"node {node_id}" for node_id in grid.get_node_ids()}, wait)
    cuts = planned.cuts if planned else None
    model = layout.pretrained_model if layout else identify(pretrained.model) if pretrained else None
    asked: dict[str, Any] = {"preparation": preparation, "known": sorted(known)}
    request = site_survey.DescribeRequest(
        **asked, protocol=PROTOCOL, methods=list(methods), seeds=seeds, cuts=cuts, pretrained=model
    )
    answers = {}
    for reply in unnamed.exchange(messages_of(site_survey.DESCRIBE, dict.fromkeys(unnamed.clients, request))):
        # A node of the first version does not compare them itself.
        require_protocol(reply.metadata.src_node_id, protocol_of(reply), PROTOCOL)
        answers[reply.metadata.src_node_id] = unnamed.read(site_survey.DESCRIBE, reply)
    in_site_order = sorted(answers, key=lambda node_id: min(answers[node_id].sites))
    link = Link(grid, {node_id: answers[node_id].client for node_id in in_site_order}, wait)
    _check_distinct("site", [name for answer in answers.values() for name in answer.sites])
    _check_distinct("client", list(link.clients.values()))
    described = _usable((answer.sites for answer in answers.values()), preparation)
    _check_unchanged(described, earlier_fingerprints)

    if layout and planned:
        schedule, public, warnings = planned, Arrays(), list[str]()
    else:
        layout, schedule, public, warnings = _agree(link, described, preparation, layout, model)
    if model and pretrained and not layout.pretrained:
        layout, unseen = with_pretrained(layout, preparation, model, pretrained)
        warnings += unseen
    preparing = site_survey.PrepareRequest(**asked, arrays=public, layout=layout, schedule=schedule)
    prepared = link.ask(site_survey.PREPARE, preparing).values()
    sites = _usable((one.sites for one in prepared), preparation)
    warnings += [
        text for _, texts in sorted(pair for one in prepared for pair in one.warnings.items()) for text in texts
    ]
    baselines = ["persistence", "seasonal-naive"]
    if preparation.data.kind == "pv" and all(one.located for one in described.values()):
        baselines.append("clear-sky")
    young = {name: sites.pop(name) for name in list(sites) if schedule.is_young(name)}
    clients = link.subset({site.client for site in sites.values()}).clients
    return Survey(clients, layout, schedule, sites, baselines, warnings + _on_cost(layout, sites), young)


def _on_cost(layout: Layout, sites: dict[str, SiteRecord]) -> list[str]:
    origins = sum(site.windows["test"] for site in sites.values())
    if not layout.pretrained or origins * (1 + len(layout.pretrained.covariates)) < _MANY_SERIES:
        return []
    return [
        f"The pretrained model has {origins:,} test origins to forecast, at 0.1 to 1 s of a core each. For fewer, "
        "give --issue, or end the test sooner with data.end."
    ]


def _agree(
    link: Link,
    everyone: dict[str, SiteDescription],
    preparation: Preparation,
    layout: Layout | None,
    pretrained: PretrainedModel | None,
) -> tuple[Layout, Schedule, Arrays, list[str]]:
    """With the public columns, and warnings."""
    check_same_clock(everyone)
    young = {name for name, one in everyone.items() if one.young}
    young |= {*much_shorter({name: one.extent for name, one in everyone.items()}, preparation)} if pretrained else set()
    grown = {name: one for name, one in everyone.items() if name not in young}
    extents = [one.extent for one in grown.values()]
    if cuts := calendar_cuts(extents, preparation) if grown else None:
        # A site's description follows from its training period, which has just moved.
        request = site_survey.DescribeRequest(
            protocol=PROTOCOL, preparation=preparation, cuts=cuts, pretrained=pretrained
        )
        again = _usable((one.sites for one in link.ask(site_survey.DESCRIBE, request).values()), preparation)
        grown = {name: again[name] for name in grown}
    agreed, warnings = agree_on_layout(grown or everyone, preparation)
    refits = refit_times(extents, preparation.split.refit, cuts) if grown else []
    if preparation.split.refit and not refits:
        warnings.append(
            f"The test period ends before the first refit is due, so --refit {preparation.split.refit} has none."
        )
    layout = fitting_layout(layout, agreed) if layout else agreed
    asking = site_survey.PublishRequest(preparation=preparation, sources=layout.public_sources)
    published = list(link.ask(site_survey.PUBLISH, asking).values()) if layout.public_sources else []
    public = {key: array for reply in published for key, array in reply.arrays.items()}
    return layout, Schedule(cuts=cuts, refits=refits, young=sorted(map(site_digest, young))), public, warnings


def _check_distinct(kind: str, names: list[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several nodes have a {kind} named {listing(twice)}. Rename them in each node's sites.csv.")


def _check_unchanged(described: dict[str, SiteDescription], earlier: dict[str, str]) -> None:
    current = {name: one.fingerprint for name, one in described.items()}
    changed = sorted(name for name in current | earlier if current.get(name) != earlier.get(name))
    if earlier and changed:
        raise InputError(
            f"The data of {listing(changed)} has changed since the run began, so it cannot be resumed. "
            "Restore its readings and weather, or start a new run in another folder."
        )


def _usable(by_client: Iterable[Mapping[str, T | site_survey.Problem]], preparation: Preparation) -> dict[str, T]:
    """By site, in order. No site is ever dropped unasked."""
    answers = dict(sorted(pair for sites in by_client for pair in sites.items()))
    problems = {name: answer.problem for name, answer in answers.items() if isinstance(answer, site_survey.Problem)}
    if not problems:
        return cast(dict[str, T], answers)
    if len(problems) == len(answers):
        raise InputError(next(iter(problems.values())))
    named = [f"Site {name!r} cannot be used: {problem}" for name, problem in problems.items()][:_PROBLEMS_SHOWN]
    if len(problems) > len(named):
        named.append(f"Nor can {len(problems) - len(named)} more.")
    flags = " ".join(shlex.quote(f"--exclude={name}") for name in [*preparation.data.exclude, *problems])
    raise InputError(f"{' '.join(named)} To go on without {'it' if len(problems) == 1 else 'them'}, give {flags}")
