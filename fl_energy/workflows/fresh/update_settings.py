"""An update's settings: those of the run before, for the methods that can go on."""

from typing import Any

from fl_energy.config.combinations import obstacle
from fl_energy.config.data_settings import SplitSettings
from fl_energy.config.experiment import BASELINE_LABELS, Experiment, Method, MethodEntry
from fl_energy.config.loading import load_experiment
from fl_energy.config.plugins import load_plugin_files
from fl_energy.config.registry import REGISTRIES
from fl_energy.config.schemes import ENSEMBLE, ZERO_SHOT, Feature
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.federation.server.method_checks import check_methods, plugins_named_by
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.opened_run import Run
from fl_energy.workflows.readiness import completed

_OF_THE_RUN = ("out", "name", "runtime", "cluster", "plugins", "tracking", "prices")
_OF_THE_DATA = ("data.exclude", "data.end", "data.ignore")
_OF_TRAINING = ("federation.refit_rounds", "federation.refit_rate_factor", "privacy.epsilon", "training.accelerator")
_OPEN_KEYS = _OF_THE_RUN + _OF_THE_DATA + _OF_TRAINING


def settings_of_update(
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
        runtime="ray" if before.stored.far_sites else "inline",
    )
    kept = kept.but(cluster=old.cluster.but(address=None, hub=None)).with_data(
        simulate=None, start=None, end=None, exclude=[]
    )
    settings = load_experiment(_without_other_plugins(kept), overrides)
    lasting = {
        key: list(dict.fromkeys(getattr(old.data, key) + getattr(settings.data, key))) for key in ("exclude", "ignore")
    }
    settings = completed(settings.with_data(**lasting))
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
