"""A model for sites that took no part in a run, from its shared model and their own few readings."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fl_energy.config.combinations import require_possible
from fl_energy.config.loading import load_experiment
from fl_energy.config.model_settings import ModelSettings
from fl_energy.config.plugins import load_plugin_files
from fl_energy.config.schemes import ZERO_SHOT, Feature, capabilities_of
from fl_energy.data.sites.discovery import check_flags_against_catalog
from fl_energy.data.sites.frames import FRAMES, DataSource, as_path, is_path
from fl_energy.errors import InputError, listing
from fl_energy.federation.schemes.finetune import START
from fl_energy.federation.server.method_checks import check_methods
from fl_energy.runs.folder_claim import new_folder
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, JoinedFrom, RunRecord
from fl_energy.runs.stored_models import FittedMethod, ModelStore, load_weights, save_weights
from fl_energy.runs.stored_run import StoredRun
from fl_energy.workflows.execution import carry_out_run
from fl_energy.workflows.fresh.saved_models import is_unfinished
from fl_energy.workflows.opened_run import Run, as_run
from fl_energy.workflows.readiness import completed, plugins_of
from fl_energy.workflows.remote.far_sites import NOT_BOTH
from fl_energy.workflows.remote.roll_call import with_members

# What chose the run's own sites and periods.
_NOT_INHERITED: dict[str, Any] = {"simulate": None, "exclude": [], "clients": {}, "start": None, "end": None}
_FIXED_INPUTS = ("window", "horizon", "issue", "deliver", "delay", "quantiles", "features")
# A few days show one season, and at the usual rate a network would forget the others.
_RATE_FACTOR = 0.01


def join(
    run: Run | str | Path,
    data: DataSource | None = None,
    method: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    federation: str | Path | None = None,
    address: str | None = None,
    quiet: bool = False,
) -> Run:
    """Start a run in which the new sites adapt the shared model, and for comparison also train alone.

    In a `federation`, they are the nodes that the run lacks.
    """
    opened, overrides = as_run(run), dict(overrides or {})
    address = address or overrides.pop("cluster.address", None)
    hub = federation or overrides.pop("cluster.hub", None) or (opened.config.cluster.hub if data is None else None)
    if hub and data is not None:
        raise InputError(NOT_BOTH)
    if data is None and not hub:
        raise InputError("The newcomer has no readings. Give --data, or --federation.")
    if not method and is_unfinished(opened):
        raise InputError(f"{opened.path} is unfinished. Finish it with `fl-energy run --resume`, or give --method.")
    run = opened.first_seed
    label, paths = _shared_method(run, method), RunPaths(run.path)
    fitted, task = FittedMethod.load(paths, label), ModelStore(paths).task_as_asked(label)
    # With one source of them, there are no public columns.
    seen = task.preparation.features.but(public=task.layout.public_inputs)
    require_possible(task.method, task.preparation.but(features=seen), Feature.JOIN)
    for key in overrides or {}:
        if key.split(".")[0] in (*_FIXED_INPUTS, "models", "model", "methods", "pretrained"):
            raise InputError(f"{key} is fixed by the model of {run.path}. Drop it.")
    model, inputs = task.method.model, {"covariates": task.layout.past_only, "known_ahead": task.layout.known_ahead}
    inherited = task.preparation.model_dump() | task.method.model_dump(include={"training", "callbacks"})
    # Other plug-ins' settings would ask for those plug-ins.
    inherited["models"] = task.method.models.model_dump(include={*ModelSettings.model_fields, model})
    inherited["data"] |= _NOT_INHERITED | {
        "path": None if data is None else data if is_path(data) else FRAMES,
        "weather": None if hub else run.config.data.weather,
    }
    inherited["features"] |= inputs
    inherited["training"]["epochs"] = task.method.epochs
    inherited |= {
        "name": f"joining {run.config.name}",
        "methods": [f"{model}:local", f"{model}:join", *[ZERO_SHOT] * bool(task.layout.pretrained)],
        "pretrained": run.config.pretrained.but(cache=None).model_dump(),
        "climatology": run.config.climatology,
        "split": {"same_rows": task.preparation.split.same_rows},
        "federation": {"finetune_rate_factor": _RATE_FACTOR},
        "seed": task.seed,
        # Newcomers enter the community's with its next update.
        "total": False,
        "runtime": "ray" if hub or address else "inline",
        "cluster": {"hub": hub, "address": address, "wait": run.config.cluster.wait},
        "tracking": run.config.tracking.model_dump(),
    }
    settings = completed(load_experiment(inherited, overrides))
    if data is not None and is_path(data):
        # Of those given here: the newcomer need not use what it inherits from the run.
        unasked = {key: None for key in ("weather", "timezone") if f"data.{key}" not in (overrides or {})}
        check_flags_against_catalog(settings.data.but(**unasked))
    if settings.grid:
        raise InputError("join takes no grid. Drop it.")
    if settings.seeds:
        raise InputError("A newcomer starts from one seed's model, so join takes no seeds. Join each seed's folder.")
    load_plugin_files(settings.plugins)
    fitted.require_plugins(paths)
    check_methods(settings)
    if task.constants and settings.seed != task.seed:
        raise InputError(f"{label} has frozen parameters, which follow from the run's seed. Drop the seed.")
    assert settings.out is not None
    # A pooled ensemble's trees have the names that a site gives its own.
    start = {key.replace("own-", "joined-"): array for key, array in load_weights(paths.shared_model(label)).items()}
    with new_folder(folder := settings.out, keep_if=RECORD), ExitStack() as stack:
        if data is not None:
            settings = settings.with_data(path=stack.enter_context(as_path(data, folder / FRAMES)))
        save_weights(RunPaths(folder).checkpoints(f"{model}:join") / START, start)
        record = RunRecord.begin(settings, plugins_of(settings)).but(
            layout=task.layout, joined=JoinedFrom(run=run.stored.id, method=label)
        )
        return carry_out_run(folder, with_members(record, but_for=run.stored.members.values()), quiet)


def _shared_method(run: StoredRun, wanted: str | None) -> str:
    """By default the best on validation, of those that pooled no readings if there are any."""
    paths = RunPaths(run.path)
    sharing = {
        label: entry
        for label, entry in run.stored.finished.items()
        if Feature.JOIN in capabilities_of(entry.scheme).works_with and paths.shared_model(label).exists()
    }
    if not sharing:
        raise InputError(f"{run.path} has no shared model. Give a run with a method such as ffnn:finetune.")
    if wanted and wanted not in sharing:
        raise InputError(f"{run.path} has no shared model under {wanted!r}. Choose from {listing(sharing)}.")
    return wanted or min(
        sharing,
        key=lambda label: (capabilities_of(sharing[label].scheme).pools_readings, sharing[label].validation_loss),
    )
