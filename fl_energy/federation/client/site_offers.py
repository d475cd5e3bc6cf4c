"""A client's answers to the survey."""

from collections.abc import Callable
from typing import Any

from fl_energy.config.data_settings import Preparation
from fl_energy.data.layout import Layout
from fl_energy.data.offers import make_offer
from fl_energy.data.public_weather import packed
from fl_energy.data.split import Cuts
from fl_energy.errors import InputError
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.protocol.messages import Content
from fl_energy.runs.stored_models import save_weights
from fl_energy.storage import Arrays, write_json

OFFER = "query.offer"
PUBLISH = "query.publish"
PREPARE = "query.prepare"
CHECK_PLUGIN = "query.plugin"


@client_action(OFFER)
def offer_sites(participant: Participant, request: Content) -> Content:
    preparation = Preparation.model_validate(request.facts["preparation"])
    if preparation.features.public:
        _require_publishing(participant)
    cuts = Cuts.model_validate(request.facts["cuts"]) if "cuts" in request.facts else None
    offers = _for_each_site(
        participant, lambda name: make_offer(participant.cache.series(name, preparation), preparation, cuts)
    )
    return Content(facts={"client": participant.settings.name, "sites": offers})


@client_action(PUBLISH)
def publish_columns(participant: Participant, request: Content) -> Content:
    _require_publishing(participant)
    preparation, arrays = Preparation.model_validate(request.facts["preparation"]), Arrays()
    for source, name in enumerate(request.facts["sources"]):
        if name in participant.sites:
            arrays |= packed(participant.cache.series(name, preparation), source, preparation.features.public)
    return Content(arrays)


def _require_publishing(participant: Participant) -> None:
    """It is the server that calls a column public, and a site on its own machine has not agreed."""
    if participant.settings.remote:
        raise InputError(
            f"Client {participant.settings.name!r} is on a machine of its own, and lets no column leave it. Drop "
            "--public, and give every site a weather file that has the other places' forecasts as further columns."
        )


@client_action(PREPARE)
def prepare_sites(participant: Participant, request: Content) -> Content:
    preparation = Preparation.model_validate(request.facts["preparation"])
    layout = Layout.model_validate(request.facts["layout"])
    if request.arrays:
        save_weights(participant.paths.public_weather, request.arrays)

    def prepare(name: str) -> dict[str, Any]:
        site = participant.cache.prepared(name, preparation, layout, participant.paths)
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
