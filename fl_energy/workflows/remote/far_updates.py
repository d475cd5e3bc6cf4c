"""An update's planning among remote clients. Each reads and judges its own sites, and copies its own models."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from fl_energy.config.data_settings import Preparation
from fl_energy.config.schemes import Sends
from fl_energy.data.features.layout import Layout, PretrainedModel
from fl_energy.data.windows.schedule import Schedule
from fl_energy.errors import Refusal, RunError
from fl_energy.federation.client.participant import Participant, SiteCache, answers
from fl_energy.federation.protocol.messages import PROTOCOL, Content, MessageType
from fl_energy.runs.inherited import Inherited
from fl_energy.runs.site_log import log_and_redact
from fl_energy.storage import write_json
from fl_energy.workflows.fresh.handover import Handover
from fl_energy.workflows.fresh.update_sites import Readings, SitesHere, Verdict
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.remote.at_site import ModelsRequest, asking_about, models_at
from fl_energy.workflows.remote.far_sites import Failure, FarSites


class PlanRequest(ModelsRequest):
    layout: Layout
    zoned: bool
    # The client's sites that have models to go on from.
    staying: list[str]

    def pretrained_model(self) -> PretrainedModel | None:
        return self.layout.pretrained_model


class Read(Content):
    sites: dict[str, Readings | str]


class JudgeRequest(PlanRequest):
    schedule: Schedule
    names: list[str]
    young: list[str]


class Judged(Content):
    sites: dict[str, Verdict]


class HandoverRequest(PlanRequest):
    schedule: Schedule
    labels: list[str]
    taking_part: list[str]


READ = MessageType("query.update_read", PlanRequest, Read, Sends.DESCRIPTION)
JUDGE = MessageType("query.update_judge", JudgeRequest, Judged, Sends.DESCRIPTION)
HAND_OVER = MessageType("query.update_handover", HandoverRequest, Content, Sends.NOTHING)


@answers(READ)
def read_sites(participant: Participant, request: PlanRequest) -> Read:
    if request.staying:
        _handover(participant, request, []).of_profiles(request.staying)
    return Read(sites=_sites_here(participant, request).read())


@answers(JUDGE)
def judge_sites(participant: Participant, request: JudgeRequest) -> Judged:
    here = _sites_here(participant, request)
    here.read()
    verdicts = here.judge(request.schedule, request.names, request.young)
    tells_all = participant.gate and participant.gate.permissions.policy.diagnostics
    return Judged(sites=verdicts if tells_all else {name: one.but(notes=[]) for name, one in verdicts.items()})


@answers(HAND_OVER)
def hand_over(participant: Participant, request: HandoverRequest) -> Content:
    paths, resting = participant.paths, [name for name in request.staying if name not in request.taking_part]
    if request.staying:
        handover = _handover(participant, request, request.labels)
        handover.of_models(request.schedule, [name for name in request.staying if name not in resting])
        handover.of_resting(resting)
    write_json(paths.site_record, {"sites": resting})
    layout = request.layout.model_dump(mode="json")
    write_json(paths.handover, {"before": request.held_in, "layout": layout, "sites": request.taking_part})
    return Content()


def _handover(participant: Participant, request: PlanRequest, labels: list[str]) -> Handover:
    if not participant.settings.remote or participant.paths.root.parent.name == request.held_in:
        raise Refusal("An update has a folder of its own, on the client's machine.")
    return Handover(models_at(participant, request.held_in), participant.paths, labels)


def _sites_here(participant: Participant, request: PlanRequest) -> SitesHere:
    settings, inherited = participant.settings, Inherited(participant.paths, request.layout)
    assert participant.gate is not None
    cache = SiteCache(settings.sites, inherited)
    cache.hold_to(permissions := participant.gate.permissions)
    return SitesHere(
        settings.sites,
        inherited,
        request.preparation,
        request.zoned,
        reader=lambda site, preparation: cache.series(site.name, preparation),
        vet=permissions.check_rows,
        in_words=lambda error: log_and_redact(error, settings.log, f"Client {settings.name!r}"),
    )


@dataclass
class SitesThere:
    far: FarSites
    before: Run
    preparation: Preparation
    staying: list[str]
    labels: list[str]
    notes: list[str]
    # Of the sites that have been found.
    client_of: dict[str, str] = field(default_factory=dict)

    def read(self) -> dict[str, Readings | str]:
        record = self.before.stored
        found: dict[str, Readings | str] = dict.fromkeys(self.staying, "Its client no longer has it.")
        self.client_of = {name: record.every_site[name].client for name in self.staying}
        told = self.far.ask(READ, {name: PlanRequest(**self._of(name)) for name in self.far.clients.values()})
        for client, reply in sorted(told.items()):
            if isinstance(reply, Failure):
                found |= dict.fromkeys(self._own(client), _in_words(client, reply))
                self.notes += [_in_words(client, reply)] * (not self._own(client))
                continue
            for name, one in reply.sites.items():
                if self.client_of.setdefault(name, client) != client:
                    self.notes.append(f"Client {client!r} also has a site named {name!r}, which is passed over.")
                elif isinstance(one, Readings) and bool(one.last.tzinfo) != record.zoned:
                    found[name] = "Its stamps are not on the run's clock."
                elif self.before.adapted_method and name not in record.every_site:
                    found[name] = "A joined run has no shared model for it. Use `join`."
                else:
                    found[name] = one
        return dict(sorted(found.items()))

    def judge(self, schedule: Schedule, names: Collection[str], young: Collection[str]) -> dict[str, Verdict]:
        requests = {
            client: JudgeRequest(
                **self._of(client), schedule=schedule, names=own, young=[name for name in own if name in young]
            )
            for client, own in self._by_client(names).items()
        }
        told, verdicts = self.far.ask(JUDGE, requests), {}
        for name in names:
            reply = told[self.client_of[name]]
            why = _in_words(self.client_of[name], reply) if isinstance(reply, Failure) else "It can no longer be read."
            lacking = Verdict(problem=why, lifeless=why)
            verdicts[name] = lacking if isinstance(reply, Failure) else reply.sites.get(name, lacking)
        return verdicts

    def hand_over(self, schedule: Schedule, taking_part: list[str]) -> None:
        requests = {
            client: HandoverRequest(**self._of(client), schedule=schedule, labels=self.labels, taking_part=own)
            for client, own in self._by_client(taking_part).items()
        }
        for client, reply in self.far.ask(HAND_OVER, requests).items():
            if isinstance(reply, Failure):
                raise RunError(f"{_in_words(client, reply)} Give the same command again.")

    def _of(self, client: str) -> dict[str, Any]:
        record, asked = self.before.stored, asking_about(self.before).get(client, {})
        return {
            "protocol": PROTOCOL,
            "preparation": self.preparation,
            "held_in": asked.get("held_in", record.id),
            "layout": record.layout,
            "zoned": record.zoned,
            "staying": self._own(client),
        }

    def _own(self, client: str) -> list[str]:
        return [name for name in self.staying if self.client_of[name] == client]

    def _by_client(self, names: Collection[str]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in names:
            found.setdefault(self.client_of[name], []).append(name)
        return found


def _in_words(client: str, failure: Failure) -> str:
    return f"Client {client!r} failed: {failure.reason}" if failure.unreachable else failure.reason
