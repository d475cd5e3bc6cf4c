"""The two apps for Flower's SuperLink and SuperNodes. docs/operators/deployment.md says how to run them."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from flwr.app import Context, Message
from flwr.serverapp import Grid, ServerApp

from fl_energy.config.combinations import require_possible
from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import keys_lacking, load_experiment, read_yaml
from fl_energy.config.plugins import load_installed_plugins, load_plugin_files
from fl_energy.config.schemes import Feature
from fl_energy.data.sites.discovery import site_name
from fl_energy.errors import InputError, Refusal, RunError
from fl_energy.federation.client.participant import ClientSettings, Participant
from fl_energy.federation.client_apps import client_app_for
from fl_energy.federation.policy.permissions import permissions_of
from fl_energy.federation.policy.reading import own_sites
from fl_energy.federation.protocol.messages import preparation_of
from fl_energy.runs.folder_claim import new_folder, sole_writer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, SEEDS_RECORD, RunRecord
from fl_energy.runtime.superlink.watchful_grid import watchful
from fl_energy.storage import read_json
from fl_energy.workflows.readiness import plugins_of, require_plugins, with_plugins

_FREE_TO_CHANGE: Any = {"out": True, "name": True, "plugins": True, "runtime": True, "data": {"path", "weather"}}
_NODE_KEYS = ("data", "weather", "plugins", "policy")

server_app = ServerApp()


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    # A node should not import what only the server needs.
    from fl_energy.workflows.execution import carry_out_run, first_record
    from fl_energy.workflows.opened_run import holds_run, open_run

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
    from fl_energy.workflows.neighbours import sum_among
    from fl_energy.workflows.opened_run import open_run

    if task != "neighbours":
        raise InputError(f"The run config's task is {task!r}. Give run, or neighbours.")
    run = open_run(folder)
    # The others need their mean all the same.
    with suppress(RunError):
        _await_nodes(grid, int(_setting(context, "nodes")), run.config.cluster.wait)
    print(sum_among(run, lambda app: app(grid, context)).to_string(index=False))


def deployable(file: Path, out: Path) -> Experiment:
    """Without a list of methods, the usual ones less those that pool."""
    given = with_plugins(load_experiment(file))
    pooling = {one.label for one in given.trained_methods() if one.capabilities.pools_readings and not given.methods}
    for method in given.trained_methods():
        if method.label not in pooling:
            require_possible(method, given, Feature.DEPLOYMENT)
    if given.data.target is None or given.data.clients or given.data.exclude:
        raise InputError(f"{file}: a deployment needs data.target, and each node's own data says which sites it has.")
    methods = [entry for entry in given.method_entries() if entry.method not in pooling]
    return given.with_data(path=None).but(name=given.name or file.stem, out=out, methods=methods)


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


def this_node(message: Message, context: Context, load_plugins: Callable[[str], None] | None = None) -> Participant:
    """All of a node's sites are one client. Their files are named by the node alone, and it never pools them."""
    if "data" not in context.node_config:
        raise Refusal("A SuperNode has no readings. Start it with --node-config 'data=\"PATH\"'.")
    for key in context.node_config.keys() - _NODE_KEYS:
        if get_close_matches(key.lower(), ["policy"], cutoff=0.6):
            raise Refusal(
                "A SuperNode refuses everything: its node config has a key that is nearly, but not, `policy`."
            )
    (load_plugins or load_accepted_plugins)(str(context.node_config.get("plugins", "")))
    preparation, named = preparation_of(message), context.node_config.get("policy")
    policy = Path(str(named)).expanduser() if named else None
    allowed = permissions_of(site_name(Path(str(context.node_config["data"]))), policy)
    paths = {key: context.node_config.get(name) for key, name in (("path", "data"), ("weather", "weather"))}
    own = {key: Path(str(path)).expanduser() if path else None for key, path in paths.items()}
    sites = own_sites(allowed, preparation.data.but(**own))
    name = sites[0].client or sites[0].name
    folder = RunPaths.of_remote_client(message.metadata.group_id, name)
    return Participant(ClientSettings(name, sites, folder, may_pool=False, remote=True, policy=policy))


def load_accepted_plugins(listed: str) -> None:
    """Only what the site itself names: files, and the entry points of installed packages."""
    names = [name for name in listed.split(os.pathsep) if name]
    files = [name for name in names if name.endswith(".py")]
    load_plugin_files(files)
    if len(files) < len(names):
        load_installed_plugins(only=set(names) - set(files))


# It answers in the process that calls it. A SuperNode runs the relay in fl_energy.deployment instead.
client_app = client_app_for(this_node)
