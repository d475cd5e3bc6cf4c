"""A finished run at a remote client: its models, and this morning's files."""

from dataclasses import replace
from pathlib import Path

from fl_energy.errors import Refusal
from fl_energy.federation.client.participant import Participant
from fl_energy.federation.protocol.messages import PROTOCOL, SiteRequest
from fl_energy.runs.paths import RunPaths, machine_home
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_files import SiteFiles, match_files
from fl_energy.workflows.opened_run import Run


class ModelsRequest(SiteRequest):
    # The run in whose folder the client has its models.
    held_in: str


def asking_about(run: Run) -> dict[str, dict[str, object]]:
    """By remote client: the fields of a ModelsRequest."""
    stored, preparation = run.first_seed.stored, run.config.preparation().with_data(start=None, end=None)
    return {
        site.client: {"protocol": PROTOCOL, "preparation": preparation, "held_in": site.models_in or stored.id}
        for site in stored.far_sites.values()
    }


def models_at(participant: Participant, held_in: str) -> SavedModels:
    name = participant.settings.name
    paths = RunPaths(machine_home() / RunPaths.of_remote_client(held_in, name).root)
    if not paths.site_record.exists():
        raise Refusal(f"Client {name!r} has no models of run {held_in}. Restore its home, or start a new run.")
    models = SavedModels.of(paths.root)
    model = models.store.fitted(models.best_method).task.layout.pretrained_model
    assert participant.gate is not None
    if model:
        participant.gate.permissions.check_pretrained(model)
    # After its policy's end, a site still forecasts for itself.
    return replace(models, days=(participant.gate.permissions.policy.start, None))


def files_at(participant: Participant, models: SavedModels) -> SiteFiles:
    if participant.settings.files:
        return files_of_node(models, *participant.settings.files)
    known = [
        site for site in (*participant.settings.sites, *participant.settings.resting) if site.name in models.client_of
    ]
    return SiteFiles(known, [], sorted(models.client_of.keys() - {site.name for site in known}))


def files_of_node(models: SavedModels, data: Path, weather: Path | None) -> SiteFiles:
    """A site that no run has had yet is no trouble."""
    files = match_files(models.with_weather(weather), data, None)
    return replace(files, unknown=[] if files.known else files.unknown)
