"""The ServerApp for Flower's own SuperLink. docs/reference/superlink.md says how to run it."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_energy.config.combinations import require_possible
from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import keys_lacking, load_experiment, read_yaml
from fl_energy.config.schemes import Feature
from fl_energy.errors import InputError, RunError
from fl_energy.runs.folder_claim import new_folder, sole_writer
from fl_energy.runs.record import RECORD, SEEDS_RECORD, RunRecord
from fl_energy.runtime.superlink.watchful_grid import watchful
from fl_energy.storage import read_json
from fl_energy.workflows.execution import carry_out_run, first_record
from fl_energy.workflows.neighbours import sum_among
from fl_energy.workflows.opened_run import holds_run, open_run
from fl_energy.workflows.readiness import plugins_of, require_plugins, with_plugins, without_pooling

_FREE_TO_CHANGE: Any = {"out": True, "name": True, "plugins": True, "runtime": True, "data": {"path", "weather"}}

server_app = ServerApp()


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:

    grid = watchful(grid)
    folder = Path(str(_setting(context, "out"))).expanduser().absolute()
    if (task := context.run_config.get("task") or "run") != "run":
        _sum_neighbours(str(task), folder, grid, context)
        return
    resuming = holds_run(folder) and open_run(folder).status != "complete"
    if resuming:
        record, file = open_run(folder).stored, str(context.run_config.get("experiment") or "")
        require_plugins(record, load_experiment(file).plugins if file and record.plugins else ())
        if file:
            _require_unchanged(record.config, Path(file), folder)
    else:
        settings = deployable(Path(str(_setting(context, "experiment"))), folder)
        record = RunRecord.begin(settings, plugins_of(settings))
    _await_nodes(grid, int(_setting(context, "nodes")), record.config.cluster.wait)
    with sole_writer(folder) if resuming else new_folder(folder, keep_if=first_record(record.config)):
        carry_out_run(folder, record, quiet=False, launch=lambda app: app(grid, context))


def _sum_neighbours(task: str, folder: Path, grid: Grid, context: Context) -> None:

    if task != "neighbours":
        raise InputError(f"The run config's task is {task!r}. Give run, or neighbours.")
    run = open_run(folder)
    # The others need their mean all the same.
    with suppress(RunError):
        _await_nodes(grid, int(_setting(context, "nodes")), run.config.cluster.wait)
    print(sum_among(run, lambda app: app(grid, context)).to_string(index=False))


def deployable(file: Path, out: Path) -> Experiment:
    """Without a list of methods, the usual ones less those that pool."""
    given = without_pooling(with_plugins(load_experiment(file)))
    if given.grid:
        raise InputError(
            f"{file}: a SuperLink serves one run at a time. Drop the grid, or use a hub with --federation."
        )
    for method in given.trained_methods():
        require_possible(method, given, Feature.DEPLOYMENT)
    if given.data.target is None or given.data.clients or given.data.exclude:
        raise InputError(f"{file}: a deployment needs data.target, and each node's own data says which sites it has.")
    return given.with_data(path=None).but(name=given.name or file.stem, out=out)


def _require_unchanged(began: Experiment, file: Path, folder: Path) -> None:
    """A default that has changed since is no change of the file."""
    now, written = deployable(file, folder), _flat(read_yaml(file))
    before, after = (_flat(one.model_dump(mode="json", exclude=_FREE_TO_CHANGE)) for one in (began, now))
    lacking = keys_lacking(read_json(folder / (SEEDS_RECORD if began.seeds else RECORD))["config"])
    for key in sorted(before | after):
        stated = not lacking or any(f"{key}.".startswith(f"{one}.") for one in written)
        if before.get(key) != after.get(key) and stated:
            raise InputError(
                f"{file} has changed since {folder} began: {key} was {before.get(key)!r}, and is {after.get(key)!r}. "
                "A resumed run keeps its settings. Restore the file, or give another `out`."
            )


def _flat(content: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    nested = (
        _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
        for key, value in content.items()
    )
    return {key: value for part in nested for key, value in part.items()}


def _setting(context: Context, key: str) -> bool | float | int | str:
    if not context.run_config.get(key):
        raise InputError(f"The run config has no {key}. Give it with `flwr run --run-config`.")
    return context.run_config[key]


def _await_nodes(grid: Grid, expected: int, seconds: float) -> None:
    until = time.monotonic() + seconds
    while (connected := len(list(grid.get_node_ids()))) < expected:
        if time.monotonic() > until:
            raise RunError(f"Only {connected} of {expected} SuperNodes are connected. Start the rest, or lower nodes.")
        time.sleep(1)
