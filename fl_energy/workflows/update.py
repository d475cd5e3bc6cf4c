"""A new run that goes on from a finished one's models, with the readings since."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fl_energy.config.experiment import Experiment
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.discovery import find_sites
from fl_energy.data.sites.frames import DataSource
from fl_energy.data.weather.public import packed
from fl_energy.data.windows.schedule import Schedule
from fl_energy.errors import InputError, suggestion
from fl_energy.forecasting.community.recent_errors import MEMORY
from fl_energy.forecasting.community.roster import merged
from fl_energy.runs.folder_claim import new_folder
from fl_energy.runs.inherited import Inherited
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, RunRecord, SiteRecord, Spent, UpdatedFrom
from fl_energy.runs.run_tables import read_parquet, write_parquet
from fl_energy.runs.stored_models import save_weights
from fl_energy.runtime.hub.folder import Hub
from fl_energy.storage import copy_file
from fl_energy.workflows.execution import carry_out_run
from fl_energy.workflows.fresh.handover import Handover
from fl_energy.workflows.fresh.saved_models import SavedModels, is_unfinished
from fl_energy.workflows.fresh.site_files import SiteFiles, opened_files
from fl_energy.workflows.fresh.update_plan import UpdatePlan
from fl_energy.workflows.fresh.update_settings import settings_of_update
from fl_energy.workflows.fresh.update_sites import SitesHere
from fl_energy.workflows.fresh.whereabouts import Sources
from fl_energy.workflows.opened_run import Run, as_run
from fl_energy.workflows.readiness import plugins_of
from fl_energy.workflows.remote.far_sites import far_sites
from fl_energy.workflows.remote.far_updates import SitesThere
from fl_energy.workflows.remote.roll_call import call_the_roll


def update(
    run: Run | str | Path,
    data: DataSource | None = None,
    method: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    weather: DataSource | None = None,
    out: str | Path | None = None,
    federation: str | Path | None = None,
    address: str | None = None,
    quiet: bool = False,
) -> Run:
    """Train on from the stored models, by default those of all methods. The old run is left as it is.

    Without `data`, the run's remote sites do so with their own files.
    """
    opened, overrides = as_run(run), {**(overrides or {}), **({"out": out} if out else {})}
    before, notes = opened.first_seed, ["Of several seeds, the first is updated."] * bool(opened.config.seeds)
    _require_updatable(opened)
    if before.stored.far_sites:
        federation = federation or overrides.pop("cluster.hub", None)
        address = address or overrides.pop("cluster.address", None)
    sources = Sources.of(opened, data, weather, overrides.get("plugins", ()), federation, address)
    if data is None:
        cluster = sources.cluster
        overrides |= {"cluster.hub": cluster.hub, "cluster.address": cluster.address}
    settings = settings_of_update(before, sources.models, method, overrides, notes)
    assert settings.out is not None
    if settings.out.is_relative_to(opened.path.resolve()):
        raise InputError(
            f"{settings.out} lies within the run that is updated, which stays as it is. Choose another --out."
        )
    with new_folder(folder := settings.out, keep_if=RECORD):
        _hand_on_the_total(RunPaths(before.path), RunPaths(folder))
        if data is None:
            return carry_out_run(folder, _planned_at_sites(sources.models, settings, notes), quiet)
        with opened_files(sources.models, data, weather, folder) as files:
            (_, path), (_, given) = files.sources
            if files.problem:
                raise InputError(files.problem)
            weather_file = given if given and (given.is_file() or settings.data.weather) else settings.data.weather
            record, read = _planned_here(
                sources.models, settings.with_data(path=path, weather=weather_file), files, notes
            )
            return carry_out_run(folder, record, quiet, read=read)


def _hand_on_the_total(before: RunPaths, paths: RunPaths) -> None:
    """Its errors go on calibrating it, and a coordinator may not be able to sum them again."""
    kept = [read_parquet(file) for file in (before.total_sums, before.total_since) if file.exists()]
    if len(sums := merged(*kept)):
        write_parquet(paths.total_before, sums[sums["time"] > sums["time"].max() - MEMORY])
    if before.total_issued.exists():
        copy_file(before.total_issued, paths.total_issued)


def _require_updatable(run: Run) -> None:
    if run.first_seed.stored.is_untested:
        raise InputError(f"{run.path} has trained nothing: its sites had too few days. Repeat its run or join.")
    if is_unfinished(run) or not run.first_seed.stored.finished:
        raise InputError(f"{run.path} is unfinished. Finish it with `fl-energy run --resume`, and update it then.")
    if run.first_seed.stored.far_sites and run.first_seed.stored.sites_with_models:
        raise InputError(f"Only some sites of {run.path} are pinned, and an update needs all or none. Start a new run.")


def _planned_here(
    models: SavedModels, settings: Experiment, files: SiteFiles, notes: list[str]
) -> tuple[RunRecord, dict[str, SiteSeries]]:
    """And the sites' series. The old models are then in the new folder."""
    assert models.run is not None and models.run.stored.layout is not None and settings.out is not None
    before, layout, paths = models.run.stored, models.run.stored.layout, RunPaths(settings.out)
    staying = _staying(before, settings, [site.name for site in files.unknown])
    handover = Handover(models, paths, _labels(before, settings))
    handover.of_profiles(staying)
    plan = UpdatePlan(before, settings.preparation())
    plan.problems = dict.fromkeys(files.left_out, "No readings of it are given.") | files.absent
    if models.run.adapted_method:
        plan.problems |= {site.name: "A joined run has no shared model for it. Use `join`." for site in files.unknown}
    sites = [_on_its_client(site, models) for site in files.known + files.unknown]
    sites = [site for site in sites if site.name not in (*plan.problems, *settings.data.exclude)]
    here = SitesHere(sites, Inherited(paths, layout), settings.preparation(), before.zoned)
    schedule = plan.settle(here)
    resting = [name for name in staying if name in plan.problems]
    handover.of_models(schedule, [name for name in staying if name not in resting])
    handover.of_resting(resting)
    if sources := layout.public_sources:
        columns = settings.features.public
        parts = [packed(here.series[name], number, columns) for number, name in enumerate(sources)]
        save_weights(paths.public_weather, {key: array for part in parts for key, array in part.items()})
    told = list(map(files.in_users_words, notes + _on_the_sites(plan, settings, resting) + files.notes))
    kept = {name: before.every_site[name] for name in resting}
    record = RunRecord.begin(settings, plugins_of(settings))
    return _as_planned(record, models, plan, schedule, sites, kept, told), here.series


def _planned_at_sites(models: SavedModels, settings: Experiment, notes: list[str]) -> RunRecord:
    """Afterwards every client that takes part has its old models in its new folder."""
    assert models.run is not None and settings.out is not None
    before, record, members, sites = models.run.stored, RunRecord.begin(settings, plugins_of(settings)), {}, []
    if settings.cluster.hub:
        hub = Hub.at(settings.cluster.hub)
        admitted = {one.id for one in hub.members()}
        members = {client: key for client, key in before.members.items() if key in admitted}
        newcomers = {} if models.run.adapted_method else call_the_roll(settings, members.values(), notes)
        for client in newcomers.keys() & members.keys():
            notes.append(f"Node {newcomers[client]} cannot take part: another is called {client!r} already.")
        known, members = set(members), newcomers | members
        found = hub.names()
    else:
        sites = [site.but(client=models.client_of.get(site.name, site.client)) for site in find_sites(settings.data)]
        sites = [site for site in sites if site.name not in settings.data.exclude]
        known, found = set(models.client_of.values()), [site.name for site in find_sites(settings.data)]
    left = [name for name, client in models.client_of.items() if client not in known]
    notes += [f"Site {name!r} has left the federation." for name in left]
    staying = [name for name in _staying(before, settings, found) if name not in left]
    labels, plan = _labels(before, settings), UpdatePlan(before, settings.preparation())
    with far_sites(settings, record.id, members, record.id, sites=sites) as far:
        there = SitesThere(far, models.run, settings.preparation(), staying, labels, plan.notes)
        schedule = plan.settle(there)
        there.hand_over(schedule, plan.taking_part)
    Handover(models, RunPaths(settings.out), labels).of_models(schedule, [])
    active = {there.client_of[name] for name in plan.taking_part}
    resting = {name: before.every_site[name] for name in staying if name in plan.problems}
    resting = {
        name: site.but(models_in=None if site.client in active else site.models_in or before.id)
        for name, site in resting.items()
    }
    if members:
        wanted = active | {site.client for site in resting.values()}
        record = record.but(members={client: key for client, key in members.items() if client in wanted})
    notes += _on_the_sites(plan, settings, resting)
    return _as_planned(record, models, plan, schedule, sites, resting, notes)


def _staying(before: RunRecord, settings: Experiment, newcomers: list[str]) -> list[str]:
    """A young site has no model to go on from, and so is a newcomer."""
    names = [*before.every_site, *newcomers, *before.config.data.exclude]
    for name in settings.data.exclude:
        if name not in names:
            raise InputError(f"--exclude: there is no site {name!r}. {suggestion(name, names)}")
    return [name for name in before.every_site if name not in (*settings.data.exclude, *before.young)]


def _labels(before: RunRecord, settings: Experiment) -> list[str]:
    trained = settings.trained_methods() + settings.ensembles() + settings.without_neighbours() + settings.zero_shot()
    return [
        label
        for label, entry in before.finished.items()
        if not entry.scheme or (entry.shared_model_of or label) in (one.label for one in trained)
    ]


def _on_the_sites(plan: UpdatePlan, settings: Experiment, resting: Collection[str]) -> list[str]:
    outcomes = {True: "keeps its old models, until --exclude retires it", False: "is new, and cannot join yet"}
    return [
        f"Site {name!r} {outcomes[name in resting]}. {problem}"
        for name, problem in sorted(plan.problems.items())
        if name not in settings.data.exclude
    ] + plan.notes


def _as_planned(
    record: RunRecord,
    models: SavedModels,
    plan: UpdatePlan,
    schedule: Schedule,
    sites: list[Site],
    resting: dict[str, SiteRecord],
    notes: list[str],
) -> RunRecord:
    before, default = plan.before, models.best_method
    labels = _labels(before, record.config)
    updated = UpdatedFrom(
        run=before.id,
        default=default if default in labels and before.finished[default].scheme else None,
        files=sorted((site for site in sites if site.name in plan.taking_part), key=lambda site: site.name),
        resting=resting,
        notes=notes,
        spent={
            label: Spent(epsilon=entry.epsilon, delta=entry.delta, privacy=entry.privacy)
            for label, entry in before.finished.items()
            if entry.privacy and label in labels
        },
    )
    return record.but(layout=before.layout, schedule=schedule, updated=updated)


def _on_its_client(site: Site, models: SavedModels) -> Site:
    """The files are here, whatever node sites.csv names."""
    return site.but(client=models.client_of.get(site.name, site.client), node=None)
