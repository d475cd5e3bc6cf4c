"""A client's answers to the survey."""

from collections.abc import Callable
from typing import Any

from fl_energy.config.data_settings import Preparation
from fl_energy.data.layout import Layout, make_offer
from fl_energy.data.split import Cuts
from fl_energy.errors import InputError
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.protocol.messages import Content
from fl_energy.storage import write_json

OFFER = "query.offer"

PREPARE = "query.prepare"
CHECK_PLUGIN = "query.plugin"


@client_action(OFFER)
def offer_sites(participant: Participant, request: Content) -> Content:
    preparation = Preparation.model_validate(request.facts["preparation"])
    cuts = Cuts.model_validate(request.facts["cuts"]) if "cuts" in request.facts else None
    offers = _for_each_site(
        participant, lambda name: make_offer(participant.cache.series(name, preparation), preparation, cuts)
    )
    return Content(facts={"client": participant.settings.name, "sites": offers})


@client_action(PREPARE)
def prepare_sites(participant: Participant, request: Content) -> Content:
    preparation = Preparation.model_validate(request.facts["preparation"])
    layout = Layout.model_validate(request.facts["layout"])

    def prepare(name: str) -> dict[str, Any]:
        site = participant.cache.prepared(name, preparation, layout)
        profile = site.features.profile.model_dump(mode="json")
        write_json(participant.paths.profile(name), {"site": name, "profile": profile})
        whose = {"client": participant.settings.name, "remote": participant.settings.remote}
        return site.summary() | whose | {"warnings": site.warnings(layout.known_ahead)}

    return Content(facts={"sites": _for_each_site(participant, prepare)})


def _for_each_site(participant: Participant, describe: Callable[[str], Any]) -> dict[str, Any]:
    answers = {}
    for name in participant.sites:
        try:
            answers[name] = describe(name)
        except InputError as error:
            answers[name] = {"problem": str(error)}
    return answers


@client_action(CHECK_PLUGIN)
def check_plugin(participant: Participant, request: Content) -> Content:
    name = participant.settings.name
    request.task.require_plugin(f"To accept it, client {name!r} names that plug-in in its node config, under plugins.")
    return Content()
