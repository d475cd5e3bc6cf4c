"""Running an experiment: from its settings to a finished run folder."""

import shlex
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import ExperimentSource, load_experiment
from fl_energy.config.plugins import PluginFiles
from fl_energy.data.sites.frames import FRAMES, DataSource, Frame, are_frames, as_path, is_path, settings_for
from fl_energy.errors import InputError
from fl_energy.runs.folder_claim import new_folder, sole_writer
from fl_energy.runs.record import RunRecord
from fl_energy.runs.stored_grid import GridRecord
from fl_energy.workflows.execution import carry_out_run, first_record
from fl_energy.workflows.fresh.site_files import site_with_newer_readings
from fl_energy.workflows.opened_run import Run, open_run
from fl_energy.workflows.readiness import (
    SIMULATED_DATA,
    completed,
    plugins_of,
    require_plugins,
    with_plugins,
    with_simulated_fleet,
)
from fl_energy.workflows.remote.far_sites import NOT_BOTH
from fl_energy.workflows.remote.roll_call import with_members

_DEMO = {
    "name": "demo",
    "data": {"simulate": 6},
    "window": 6,
    "methods": "lstm:local,lstm:pooled,lstm:fedavg,lstm:finetune",
    "federation": {"rounds": 8, "finetune_epochs": 3},
}


def run(
    experiment: ExperimentSource | Frame,
    overrides: Mapping[str, Any] | None = None,
    *,
    data: DataSource | None = None,
    federation: str | Path | None = None,
    quiet: bool = False,
) -> Run:
    """Run an experiment in a new folder.

    `overrides` maps dotted keys to values, as `--set` does. `data` is a path, a DataFrame, or DataFrames by site.
    Frames may also stand in place of the experiment.
    """
    if are_frames(experiment):
        if data is not None:
            raise InputError("The readings are given twice: in place of the experiment, and as data. Keep one.")
        experiment, data = {}, cast(DataSource, experiment)
    settings = load_experiment(experiment, {**(overrides or {}), **({"cluster.hub": federation} if federation else {})})
    if data is not None and settings.cluster.hub:
        raise InputError(NOT_BOTH)
    frames = None if is_path(data) else data
    if data is not None:
        if "data.path" in settings.grid:
            raise InputError("The readings are given twice: in the grid, and as data. Keep one.")
        given = {"data.path": Path(str(data) if frames is None else FRAMES)}
        settings = load_experiment(settings, given | settings_for(data, settings.data))
    if settings.grid:
        from fl_energy.workflows.grids.running import run_grid

        return run_grid(settings, frames, quiet)
    return start(settings, frames, quiet)


def start(settings: Experiment, frames: DataSource | None, quiet: bool, whole: bool = True) -> Run:
    settings = with_plugins(completed(settings), whole)
    folder = settings.out
    assert folder is not None
    with new_folder(folder, keep_if=first_record(settings)), ExitStack() as stack:
        if settings.data.simulate:
            settings = with_simulated_fleet(settings, folder / SIMULATED_DATA)
        elif frames is not None:
            settings = settings.with_data(path=stack.enter_context(as_path(frames, folder / FRAMES)))
        return carry_out_run(folder, with_members(RunRecord.begin(settings, plugins_of(settings))), quiet)


def resume(
    folder: str | Path,
    *,
    data: str | Path | None = None,
    runtime: str | None = None,
    address: str | None = None,
    federation: str | Path | None = None,
    plugins: PluginFiles = (),
    quiet: bool = False,
) -> Run:
    """Go on from the last checkpoint. `data` says where the same readings now lie, if they have moved."""
    root = open_run(folder).path.resolve()
    with sole_writer(root):
        earlier = open_run(root)
        if earlier.stored.cell:
            raise InputError(f"{root} is a cell of a grid. Resume {root.parents[1]}.")
        if earlier.status == "complete":
            if not earlier.config.grid:
                _require_nothing_newer(earlier, Path(data).expanduser() if data else earlier.data_path())
            if not quiet:
                earlier.print_results()
            return earlier
        if data and earlier.stored.updated:
            raise InputError(f"{root} is an update, and resumes only from its own files. Drop --data, or update anew.")
        if earlier.stored.members and (data or runtime or address):
            raise InputError(f"{root} began among a hub's nodes, and goes on there. Only --federation can be given.")
        if federation and not earlier.stored.members:
            raise InputError(f"{root} did not begin among a hub's nodes. Drop --federation, or start a new run.")
        require_plugins(earlier.stored, plugins)
        changes = {
            "out": root,
            "runtime": runtime,
            "cluster.address": address,
            "cluster.hub": federation and Path(federation).expanduser().absolute(),
            "data.path": data and Path(data).expanduser().resolve(),
        }
        changes = {key: value for key, value in changes.items() if value}
        if isinstance(earlier.stored, GridRecord):
            from fl_energy.workflows.grids.running import resume_grid

            return resume_grid(root, earlier.stored, changes, quiet)
        settings = load_experiment(earlier.config, {"data.path": earlier.data_path()} | changes)
        if settings.runtime != "ray" and not address:
            settings = settings.at_address(None)
        return carry_out_run(root, earlier.stored.but(config=settings), quiet)


def _require_nothing_newer(run: Run, data: Path | None) -> None:
    if data and (site := site_with_newer_readings(run, data)):
        raise InputError(
            f"{run.path} is finished, and {data} has readings of {site!r} that came after it. "
            f"To learn from them, give: fl-energy update {shlex.quote(str(run.path))} --data {shlex.quote(str(data))}"
        )


def demo(out: str | Path | None = None, overrides: Mapping[str, Any] | None = None, *, quiet: bool = False) -> Run:
    """Compare local, pooled and federated LSTMs on a simulated PV fleet."""
    return run(_DEMO | {"out": out}, overrides, quiet=quiet)
