"""A client's answers to the survey."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from fl_energy.config.data_settings import Preparation
from fl_energy.config.schemes import ZERO_SHOT, Sends
from fl_energy.data.features.agreement import SiteDescription, describe_site
from fl_energy.data.features.layout import Layout, PretrainedModel
from fl_energy.data.quality.site_warnings import site_warnings
from fl_energy.data.weather.public import packed
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.schedule import Schedule
from fl_energy.data.windows.split import Cuts
from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.client.young_sites import prepare_young_site
from fl_energy.federation.protocol.messages import PROTOCOL, Content, Facts, MessageType, SiteRequest, TaskRequest
from fl_energy.models.baselines.climatology import fit_climatology
from fl_energy.models.baselines.usual_day import stored_levels
from fl_energy.models.pretrained.checkpoint import folder_of
from fl_energy.runs.record import SiteRecord
from fl_energy.runs.site_log import log_and_redact
from fl_energy.runs.stored_models import load_weights, save_profile, save_weights
from fl_energy.storage import Arrays, read_json, write_json

T = TypeVar("T")


class Problem(Facts):
    problem: str


class _SurveyRequest(SiteRequest):
    # The fingerprints that the server has from before a resume.
    known: list[str] = []


class DescribeRequest(_SurveyRequest):
    cuts: Cuts | None = None
    pretrained: PretrainedModel | None = None

    def pretrained_model(self) -> PretrainedModel | None:
        return self.pretrained


class Descriptions(Content):
    protocol: int
    client: str
    sites: dict[str, SiteDescription | Problem]


class PublishRequest(SiteRequest):
    sources: list[str]


class PrepareRequest(_SurveyRequest):
    layout: Layout
    schedule: Schedule

    def pretrained_model(self) -> PretrainedModel | None:
        return self.layout.pretrained_model


class Prepared(Content):
    sites: dict[str, SiteRecord | Problem]
    warnings: dict[str, list[str]]


DESCRIBE = MessageType("query.offer", DescribeRequest, Descriptions, Sends.DESCRIPTION)
PUBLISH = MessageType("query.publish", PublishRequest, Content, Sends.PUBLIC_COLUMNS)
PREPARE = MessageType("query.prepare", PrepareRequest, Prepared, Sends.DESCRIPTION)
CHECK_PLUGIN = MessageType("query.plugin", TaskRequest, Content, Sends.NOTHING)


@answers(DESCRIBE)
def describe_sites(participant: Participant, request: DescribeRequest) -> Descriptions:
    preparation = request.preparation
    if preparation.features.public:
        _require_publishing(participant)

    def describe(name: str) -> SiteDescription:
        series = participant.cache.series(name, preparation)
        description = describe_site(series, preparation, request.cuts, bool(request.pretrained))
        return description.but(fingerprint=participant.fingerprint(description.fingerprint, request.known))

    return Descriptions(
        protocol=PROTOCOL, client=participant.settings.name, sites=_for_each_site(participant, describe)
    )


@answers(PUBLISH)
def publish_columns(participant: Participant, request: PublishRequest) -> Content:
    _require_publishing(participant)
    preparation, arrays = request.preparation, Arrays()
    for source, name in enumerate(request.sources):
        if name in participant.sites:
            arrays |= packed(participant.cache.series(name, preparation), source, preparation.features.public)
    return Content(arrays=arrays)


def _require_publishing(participant: Participant) -> None:
    """It is the server that calls a column public, and a site on its own machine has not agreed."""
    if participant.settings.remote:
        raise Refusal(
            f"Client {participant.settings.name!r} is on a machine of its own, and lets no column leave it. Drop "
            "--public, and give every site a weather file that has the other places' forecasts as further columns."
        )


@answers(PREPARE)
def prepare_sites(participant: Participant, request: PrepareRequest) -> Prepared:
    preparation, layout, settings, warnings = request.preparation, request.layout, participant.settings, {}
    tells_all = not participant.gate or participant.gate.permissions.policy.diagnostics
    if request.arrays:
        save_weights(participant.paths.public_weather, request.arrays)

    def prepare(name: str) -> SiteRecord:
        read = participant.cache.series(name, preparation)
        fingerprint = participant.fingerprint(read.fingerprint(), request.known)
        if request.schedule.is_young(name):
            record, found = prepare_young_site(participant, name, preparation, layout, request.schedule, fingerprint)
            if tells_all:
                warnings[name] = found
            return record
        site = participant.prepared_site(name, preparation, layout, request.schedule)
        save_profile(participant.paths.profile(name), name, site.features.profile)
        inherited = participant.cache.inherited_profile(name)
        _save_usual_days(
            participant.paths.usual_days(name), site.of_fit(len(site.refits)), preparation, bool(inherited)
        )
        if tells_all:
            discreet = bool(preparation.discreet)
            warnings[name] = site_warnings(site.features, site.split.train.stop, bool(inherited), discreet)
        summary: dict[str, Any] = site.summary() | ({} if tells_all else {"read_as": [], "counts": {}})
        summary |= {"group": read.site.group} if preparation.total and read.site.group else {}
        summary |= {"device": read.site.device} if read.site.device else {}
        return SiteRecord(
            **summary,
            client=settings.name,
            remote=settings.remote,
            fingerprint=fingerprint,
            target=read.target_name,
        )

    sites = _for_each_site(participant, prepare)
    if settings.remote and layout.pretrained:
        facts: dict[str, Any] = {"pretrained": str(folder_of(layout.pretrained.model))}
        earlier = read_json(file) if (file := participant.paths.site_record).exists() else {}
        if all(map(request.schedule.is_young, sites)):
            names = sorted({*earlier.get("sites", ()), *sites})
            facts |= {"sites": names, "methods": {ZERO_SHOT: None}, "default": ZERO_SHOT}
        write_json(file, earlier | facts)
    return Prepared(sites=sites, warnings=warnings)


def _save_usual_days(file: Path, site: PreparedSite, preparation: Preparation, inherited: bool) -> None:
    """For a morning without readings. An update has put the earlier table there."""
    features, earlier = site.features, load_weights(file)["table"] if inherited and file.exists() else None
    readings, levels = features.levelled_before(site.split.validation.stop), stored_levels(preparation.quantiles)
    save_weights(file, {"table": fit_climatology(features.series, readings, levels, preparation.data.kind, earlier)})


def _for_each_site(participant: Participant, describe: Callable[[str], T]) -> dict[str, T | Problem]:
    found: dict[str, T | Problem] = {}
    for name in participant.sites:
        try:
            found[name] = describe(name)
        except InputError as error:
            found[name] = Problem(problem=log_and_redact(error, participant.settings.log, f"Site {name!r}"))
    return found


@answers(CHECK_PLUGIN)
def check_plugin(participant: Participant, request: TaskRequest) -> Content:
    cure = f"To accept it, client {participant.settings.name!r} names that plug-in in its node config, under plugins."
    cure = cure if participant.settings.remote else "Its forecasts must follow from the seed and its weights alone."
    try:
        request.task.require_plugin(cure)
        if request.task.method.algorithm:
            request.task.calls()
    except InputError as error:
        # Any other error is the plug-in's own, and may name the site's paths.
        raise Refusal(str(error)) if str(error).endswith(cure) else error from None
    return Content()
