"""A new run that goes on from a finished one's models, with the readings since."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fl_energy.config.combinations import obstacle, require_possible
from fl_energy.config.data_settings import Preparation, SplitSettings
from fl_energy.config.experiment import BASELINE_LABELS, Experiment, Method, MethodEntry
from fl_energy.config.loading import load_experiment
from fl_energy.config.plugins import load_plugin_files
from fl_energy.config.registry import REGISTRIES
from fl_energy.config.schemes import ENSEMBLE, ZERO_SHOT, Feature
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.frames import DataSource
from fl_energy.data.weather.public import packed
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.federation.server.method_checks import check_methods, plugins_named_by
from fl_energy.runs.folder_claim import new_folder
from fl_energy.runs.inherited import Inherited
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, RunRecord, Spent, UpdatedFrom
from fl_energy.runs.stored_models import save_weights
from fl_energy.workflows.execution import carry_out_run
from fl_energy.workflows.fresh.saved_models import SavedModels, is_unfinished
from fl_energy.workflows.fresh.site_files import SiteFiles, opened_files
from fl_energy.workflows.fresh.update_plan import Handover, UpdatePlan
from fl_energy.workflows.opened_run import Run, as_run
from fl_energy.workflows.readiness import completed, plugins_of

_OF_THE_RUN = ("out", "name", "runtime", "cluster", "plugins", "tracking", "data.exclude", "data.end")
_OF_TRAINING = ("federation.refit_rounds", "federation.refit_rate_factor", "privacy.epsilon", "training.accelerator")
_OPEN_KEYS = _OF_THE_RUN + _OF_TRAINING


def update(
    run: Run | str | Path,
    data: DataSource,
    method: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    weather: DataSource | None = None,
    out: str | Path | None = None,
    quiet: bool = False,
) -> Run:
    """Train on from the stored models, by default those of all methods. The old run is left as it is."""
    opened = as_run(run)
    before, notes = opened.first_seed, ["Of several seeds, the first is updated."] * bool(opened.config.seeds)
    _require_updatable(opened)
    models = SavedModels.of(opened)
    settings = _settings_of(before, models, method, {**(overrides or {}), **({"out": out} if out else {})}, notes)
    assert settings.out is not None
    if settings.out.is_relative_to(opened.path.resolve()):
        raise InputError(
            f"{settings.out} lies within the run that is updated, which stays as it is. Choose another --out."
        )
    with new_folder(folder := settings.out, keep_if=RECORD), opened_files(models, data, weather, folder) as files:
        (_, path), (_, given) = files.sources
        if files.problem:
            raise InputError(files.problem)
        settings = settings.with_data(path=path, weather=given if given and given.is_file() else settings.data.weather)
        record, read = _prepared_record(models, settings, files, notes)
        return carry_out_run(folder, record, quiet, read=read)


def _require_updatable(run: Run) -> None:
    if run.first_seed.stored.is_untested:
        raise InputError(f"{run.path} has trained nothing: its sites had too few days. Repeat its run or join.")
    if is_unfinished(run) or not run.first_seed.stored.finished:
        raise InputError(f"{run.path} is unfinished. Finish it with `fl-energy run --resume`, and update it then.")
    if any(site.remote for site in run.first_seed.stored.sites.values()):
        require_possible(Method(label=str(run.path), model=""), Preparation(), Feature.UPDATE, Feature.DEPLOYMENT)


def _settings_of(
    before: Run, models: SavedModels, method: str | None, overrides: dict[str, Any], notes: list[str]
) -> Experiment:
    for key in overrides:
        if not any(key == one or key.startswith(f"{one}.") for one in _OPEN_KEYS):
            raise InputError(
                f"{key} is fixed by the run that is updated. Only these can be set: {', '.join(_OPEN_KEYS)}."
            )
    if "privacy.epsilon" in overrides and not before.config.privacy.on:
        raise InputError("The run was not private as a whole, and an update cannot make it so. Drop privacy.epsilon.")
    entries, old = _methods_to_update(before, models, method, notes), before.config
    if device := overrides.get("training.accelerator"):
        # A method's own would outrank it.
        entries = [_on_device(entry, device) for entry in entries]
    kept = old.but(
        methods=entries,
        discreet=old.is_discreet or (old.is_private and not old.split.same_rows),
        split=SplitSettings(),
        seeds=None,
        out=None,
        plugins=[],
        runtime="inline",
    )
    kept = kept.at_address(None).with_data(simulate=None, start=None, end=None, exclude=[])
    settings = load_experiment(_without_other_plugins(kept), overrides)
    settings = completed(settings.with_data(exclude=list(dict.fromkeys(old.data.exclude + settings.data.exclude))))
    load_plugin_files(settings.plugins)
    for one in settings.trained_methods():
        models.label_of(one.label)
    check_methods(settings, whole=False)
    return settings


def _on_device(entry: MethodEntry, device: str) -> MethodEntry:
    has_own = "accelerator" in entry.training.model_fields_set
    return entry.but(training=entry.training.model_copy(update={"accelerator": device})) if has_own else entry


def _without_other_plugins(settings: Experiment) -> Experiment:
    """The settings of a plug-in whose method is left out would ask for that plug-in."""
    used = {name for method in settings.trained_methods() for _, name in plugins_named_by(method)}
    content = settings.model_dump()
    for registry in REGISTRIES.values():
        for name in getattr(settings, registry.section).of_plugins.keys() - used:
            del content[registry.section][name]
    return load_experiment(content)


def _methods_to_update(before: Run, models: SavedModels, wanted: str | None, notes: list[str]) -> list[MethodEntry]:
    config, finished = before.config, before.stored.finished
    entries = [entry for entry in config.method_entries() if entry.method not in (*BASELINE_LABELS, ZERO_SHOT)]
    decided = iter(config.trained_methods()), iter(config.ensembles())
    labelled = {next(decided[entry.method == ENSEMBLE]).label: entry for entry in entries}
    methods = {label: models.store.fitted(label).task.method for label in labelled if label in finished}
    reasons = {label: why for label, one in methods.items() if (why := _obstacle(one, methods, config))}
    chosen = wanted or models.best_method
    chosen = finished[chosen].shared_model_of or chosen if chosen in finished else chosen
    if wanted and chosen not in methods:
        raise InputError(f"{before.path} has no trained method {wanted!r}. {suggestion(wanted, methods)}")
    others = [label for label in methods if label not in reasons]
    if chosen in reasons or not others:
        cause = f"{chosen} cannot be updated: {reasons[chosen]}" if chosen in reasons else "No method can be updated"
        raise InputError(
            f"{cause}. Start a new run" + (f", or give --method one of {listing(others)}." if others else ".")
        )
    if not wanted:
        notes += [f"{label} is left out, as it cannot be updated: {why}." for label, why in reasons.items()]
    labels = [*methods[chosen].members, chosen] if wanted else others
    kept = [labelled[label].but(members=methods[label].members or None) for label in labelled if label in labels]
    baselines = [entry for entry in config.method_entries() if entry.method in BASELINE_LABELS]
    return kept + baselines + [MethodEntry(method=ZERO_SHOT)] * (ZERO_SHOT in finished)


def _obstacle(method: Method, methods: dict[str, Method], config: Experiment) -> str | None:
    if method.members:
        stuck = [label for label in method.members if label != ZERO_SHOT and _obstacle(methods[label], methods, config)]
        return (
            f"its member {stuck[0]} cannot" if stuck else "it has one member left" if len(method.members) < 2 else None
        )
    found = obstacle(method, config, Feature.UPDATE)
    return found and found[1]


def _prepared_record(
    models: SavedModels, settings: Experiment, files: SiteFiles, notes: list[str]
) -> tuple[RunRecord, dict[str, SiteSeries]]:
    """And the sites' series. The old models are then in the new folder."""
    assert models.run is not None and models.run.stored.layout is not None and settings.out is not None
    before, layout, paths = models.run.stored, models.run.stored.layout, RunPaths(settings.out)
    trained = settings.trained_methods() + settings.ensembles() + settings.without_neighbours() + settings.zero_shot()
    labels = [
        label
        for label, entry in before.finished.items()
        if not entry.scheme or (entry.shared_model_of or label) in (one.label for one in trained)
    ]
    names = [*models.client_of, *(site.name for site in files.unknown), *before.config.data.exclude]
    for name in settings.data.exclude:
        if name not in names:
            raise InputError(f"--exclude: there is no site {name!r}. {suggestion(name, names)}")
    # A young site has no model to go on from, and so is a newcomer.
    staying = [name for name in models.client_of if name not in (*settings.data.exclude, *before.young)]
    handover = Handover(models, paths, labels)
    handover.of_profiles(staying)

    plan = UpdatePlan(before, Inherited(paths, layout), settings.preparation())
    plan.problems = dict.fromkeys(files.left_out, "No readings of it are given.") | files.absent
    if models.run.adapted_method:
        plan.problems |= {site.name: "A joined run has no shared model for it. Use `join`." for site in files.unknown}
    sites = [_on_its_client(site, models) for site in files.known + files.unknown]
    zoned = models.profile(next(iter(models.client_of))).zoned
    for site in sites:
        if site.name not in plan.problems and site.name not in settings.data.exclude:
            plan.read(site, zoned)
    if not plan.series and not plan.problems:
        raise InputError("--exclude leaves no site. Keep at least one.")
    schedule = plan.settled()

    resting = [name for name in staying if name in plan.problems]
    handover.of_models(schedule, [name for name in staying if name not in resting])
    handover.of_resting(resting)
    if sources := layout.public_sources:
        columns = settings.features.public
        parts = [packed(plan.series[name], number, columns) for number, name in enumerate(sources)]
        save_weights(paths.public_weather, {key: array for part in parts for key, array in part.items()})
    for name, problem in sorted(plan.problems.items()):
        if name not in settings.data.exclude:
            outcome = (
                "keeps its old models, until --exclude retires it" if name in resting else "is new, and cannot join yet"
            )
            notes.append(f"Site {name!r} {outcome}. {problem}")
    default = models.best_method
    updated = UpdatedFrom(
        run=before.id,
        default=default if default in labels and before.finished[default].scheme else None,
        files=sorted(
            (site for site in sites if site.name in plan.series.keys() - plan.problems), key=lambda site: site.name
        ),
        resting={name: before.sites_with_models[name] for name in resting},
        notes=list(map(files.in_users_words, notes + plan.notes + files.notes)),
        spent={
            label: Spent(epsilon=entry.epsilon, delta=entry.delta, privacy=entry.privacy)
            for label, entry in before.finished.items()
            if entry.privacy and label in labels
        },
    )
    record = RunRecord.begin(settings, plugins_of(settings))
    return record.but(layout=layout, schedule=schedule, updated=updated), plan.series


def _on_its_client(site: Site, models: SavedModels) -> Site:
    """The files are here, whatever node sites.csv names."""
    return site.but(client=models.client_of.get(site.name, site.client), node=None)
