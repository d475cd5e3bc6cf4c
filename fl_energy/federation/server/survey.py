"""Before any training: who the clients are, what their sites offer, and the inputs they will share."""

import shlex
from collections import Counter
from collections.abc import Sequence
from typing import Any

from flwr.app import Message
from flwr.serverapp import Grid

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.data.features.agreement import SiteDescription, agree_on_layout, fitting_layout
from fl_energy.data.features.layout import Layout
from fl_energy.data.windows.split import calendar_cuts, refit_times
from fl_energy.errors import InputError, listing
from fl_energy.federation.client.site_survey import DESCRIBE, PREPARE, PUBLISH
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import PROTOCOL, Content, protocol_mismatch, protocol_of
from fl_energy.runs.observer import Survey
from fl_energy.runs.record import SiteRecord
from fl_energy.storage import Arrays

_PROBLEMS_SHOWN = 5


def survey_sites(
    grid: Grid,
    preparation: Preparation,
    earlier_fingerprints: dict[str, str],
    layout: Layout | None = None,
    wait: float = 0.0,
    methods: Sequence[Method] = (),
) -> Survey:
    """`layout` is given where a model already exists, whose inputs the sites must then provide.

    `methods` are those to come, which a site with a policy may refuse at once.
    """
    # The mean comes after the survey.
    layout = layout and layout.but(neighbours=0)
    # Flower's runtime draws node ids at random, so order comes from the names that the nodes give.
    unnamed = Link(grid, {node_id: f"node {node_id}" for node_id in grid.get_node_ids()}, wait)
    planned = layout if layout and layout.update else None
    facts = {"protocol": PROTOCOL, "preparation": preparation, "methods": list(methods)}
    request = Content(facts=facts | ({"cuts": planned.cuts} if planned else {})).to_records()
    replies = unnamed.exchange(Message(request, node_id, DESCRIBE) for node_id in unnamed.clients)
    answers = {reply.metadata.src_node_id: Content.of(reply).facts for reply in replies}
    for node_id, answer in answers.items():
        # A node of the first version does not compare them itself.
        if protocol_of(answer) != PROTOCOL:
            raise InputError(protocol_mismatch(node_id, protocol_of(answer), PROTOCOL))
    in_site_order = sorted(answers, key=lambda node_id: min(answers[node_id]["sites"]))
    link = Link(grid, {node_id: answers[node_id]["client"] for node_id in in_site_order}, wait)
    offered = sorted(entry for answer in answers.values() for entry in answer["sites"].items())
    _check_distinct("site", [name for name, _ in offered])
    _check_distinct("client", list(link.clients.values()))
    _check_usable(dict(offered), preparation)
    descriptions = {site: SiteDescription.model_validate(description) for site, description in offered}
    _check_unchanged(descriptions, earlier_fingerprints)

    # An update has its layout and the public columns from whoever planned it.
    layout, public, warnings = (planned, {}, []) if planned else _agree(link, descriptions, preparation, layout)
    sites = link.ask_sites(PREPARE, Content(public, facts={"preparation": preparation, "layout": layout}))
    _check_usable(sites, preparation)
    for name, summary in sites.items():
        warnings += summary.pop("warnings")
        sites[name] = SiteRecord(
            **summary, fingerprint=descriptions[name].fingerprint, target=descriptions[name].target
        )
    baselines = ["persistence", "seasonal-naive"]
    if preparation.data.kind == "pv" and all(description.located for description in descriptions.values()):
        baselines.append("clear-sky")
    return Survey(link.clients, layout, sites, baselines, warnings)


def _agree(
    link: Link, descriptions: dict[str, SiteDescription], preparation: Preparation, layout: Layout | None
) -> tuple[Layout, Arrays, list[str]]:
    """The layout, the public columns and warnings."""
    agreed, warnings = agree_on_layout(descriptions, preparation)
    if cuts := calendar_cuts([description.extent for description in descriptions.values()], preparation):
        # What a site offers follows from its training period, which has just moved.
        again = link.ask_sites(
            DESCRIBE, Content(facts={"protocol": PROTOCOL, "preparation": preparation, "cuts": cuts})
        )
        _check_usable(again, preparation)
        descriptions.update({site: SiteDescription.model_validate(description) for site, description in again.items()})
        agreed, warnings = agree_on_layout(descriptions, preparation)
    refits = refit_times([description.extent for description in descriptions.values()], preparation.split.refit, cuts)
    if preparation.split.refit and not refits:
        warnings.append(
            f"The test period ends before the first refit is due, so --refit {preparation.split.refit} has none."
        )
    layout = (fitting_layout(layout, agreed) if layout else agreed).but(cuts=cuts, refits=refits)
    asking = Content(facts={"preparation": preparation, "sources": layout.public_sources})
    published = link.ask_all(PUBLISH, asking) if layout.public_sources else []
    return layout, {key: array for reply in published for key, array in reply.arrays.items()}, warnings


def _check_distinct(kind: str, names: list[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several nodes have a {kind} named {listing(twice)}. Rename them in each node's sites.csv.")


def _check_unchanged(descriptions: dict[str, SiteDescription], earlier: dict[str, str]) -> None:
    current = {name: description.fingerprint for name, description in descriptions.items()}
    changed = sorted(name for name in current | earlier if current.get(name) != earlier.get(name))
    if earlier and changed:
        raise InputError(
            f"The data of {listing(changed)} has changed since the run began, so it cannot be resumed. "
            "Restore the data, or start a new run."
        )


def _check_usable(answers: dict[str, dict[str, Any]], preparation: Preparation) -> None:
    """No site is ever dropped unasked."""
    problems = {name: answer["problem"] for name, answer in answers.items() if "problem" in answer}
    if not problems:
        return
    if len(problems) == len(answers):
        raise InputError(next(iter(problems.values())))
    named = [f"Site {name!r} cannot be used: {problem}" for name, problem in problems.items()][:_PROBLEMS_SHOWN]
    if len(problems) > len(named):
        named.append(f"Nor can {len(problems) - len(named)} more.")
    flags = " ".join(shlex.quote(f"--exclude={name}") for name in [*preparation.data.exclude, *problems])
    raise InputError(f"{' '.join(named)} To go on without {'it' if len(problems) == 1 else 'them'}, give {flags}")
