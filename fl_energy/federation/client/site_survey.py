"""A client's answers to the survey."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fl_energy.config.data_settings import Preparation
from fl_energy.config.schemes import Sends
from fl_energy.data.features.agreement import describe_site
from fl_energy.data.features.layout import Layout
from fl_energy.data.quality.site_warnings import site_warnings
from fl_energy.data.weather.public import packed
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.split import Cuts
from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.protocol.messages import Content
from fl_energy.models.baselines.climatology import fit_climatology
from fl_energy.models.baselines.usual_day import stored_levels
from fl_energy.runs.site_log import kind_of
from fl_energy.runs.stored_models import load_weights, save_profile, save_weights
from fl_energy.storage import Arrays

DESCRIBE = "query.offer"
PUBLISH = "query.publish"
PREPARE = "query.prepare"
CHECK_PLUGIN = "query.plugin"


@client_action(DESCRIBE, Sends.DESCRIPTION)
def describe_sites(participant: Participant, request: Content) -> Content:
    preparation = request.preparation
    if preparation.features.public:
        _require_publishing(participant)
    cuts = Cuts.model_validate(request.facts["cuts"]) if "cuts" in request.facts else None
    descriptions = _for_each_site(
        participant, lambda name: describe_site(participant.cache.series(name, preparation), preparation, cuts)
    )
    return Content(facts={"client": participant.settings.name, "sites": descriptions})


@client_action(PUBLISH, Sends.PUBLIC_COLUMNS)
def publish_columns(participant: Participant, request: Content) -> Content:
    _require_publishing(participant)
    preparation, arrays = request.preparation, Arrays()
    for source, name in enumerate(request.facts["sources"]):
        if name in participant.sites:
            arrays |= packed(participant.cache.series(name, preparation), source, preparation.features.public)
    return Content(arrays)


def _require_publishing(participant: Participant) -> None:
    """It is the server that calls a column public, and a site on its own machine has not agreed."""
    if participant.settings.remote:
        raise Refusal(
            f"Client {participant.settings.name!r} is on a machine of its own, and lets no column leave it. Drop "
            "--public, and give every site a weather file that has the other places' forecasts as further columns."
        )


@client_action(PREPARE, Sends.DESCRIPTION)
def prepare_sites(participant: Participant, request: Content) -> Content:
    preparation = request.preparation
    layout = Layout.model_validate(request.facts["layout"])
    if request.arrays:
        save_weights(participant.paths.public_weather, request.arrays)

    def prepare(name: str) -> dict[str, Any]:
        site = participant.cache.prepared(name, preparation, layout, participant.paths)
        save_profile(participant.paths.profile(name), name, site.features.profile)
        _save_usual_days(participant.paths.usual_days(name), site.of_fit(len(layout.refits)), preparation, layout)
        whose = {"client": participant.settings.name, "remote": participant.settings.remote}
        inherited = participant.cache.inherited_profile(name) is not None
        warnings = site_warnings(site.features, site.split.train.stop, inherited, bool(preparation.discreet))
        summary = site.summary() | whose | {"warnings": warnings}
        if participant.gate and not participant.gate.permissions.policy.diagnostics:
            summary |= {"warnings": [], "read_as": [], "counts": {}}
        return summary

    return Content(facts={"sites": _for_each_site(participant, prepare)})


def _save_usual_days(file: Path, site: PreparedSite, preparation: Preparation, layout: Layout) -> None:
    """For a morning without readings. An update has put the earlier table there."""
    features, earlier = site.features, load_weights(file)["table"] if layout.update and file.exists() else None
    readings, levels = features.levelled_before(site.split.validation.stop), stored_levels(preparation.quantiles)
    save_weights(file, {"table": fit_climatology(features.series, readings, levels, preparation.data.kind, earlier)})


def _for_each_site(participant: Participant, describe: Callable[[str], Any]) -> dict[str, Any]:
    answers = {}
    for name in participant.sites:
        try:
            answers[name] = describe(name)
        except InputError as error:
            answers[name] = {"problem": kind_of(error, participant.settings.log, f"Site {name!r}")}
    return answers


@client_action(CHECK_PLUGIN, Sends.NOTHING)
def check_plugin(participant: Participant, request: Content) -> Content:
    name = participant.settings.name
    try:
        request.task.require_plugin(
            f"To accept it, client {name!r} names that plug-in in its node config, under plugins."
        )
    except InputError as error:
        # Any other error is the plug-in's own, and may name the site's paths.
        raise Refusal(str(error)) if str(error).endswith("under plugins.") else error from None
    return Content()
