"""The two apps for Flower's SuperLink and SuperNodes. docs/cluster.md says how to run them."""

import os
import time
from pathlib import Path

from flwr.app import Context, Message
from flwr.serverapp import Grid, ServerApp

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import load_experiment
from fl_energy.config.plugins import load_installed_plugins, load_plugin_files
from fl_energy.data.sites import find_sites
from fl_energy.errors import InputError, RunError
from fl_energy.federation.client.participant import ClientSettings, Participant
from fl_energy.federation.client_apps import client_app_for
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.schemes import scheme_of
from fl_energy.runs.folder_claim import new_folder, sole_writer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RunRecord
from fl_energy.workflows.readiness import plugins_of, require_plugins, with_plugins

server_app = ServerApp()


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    # A node starts a process for every message, and should not import what only the server needs.
    from fl_energy.workflows.execution import carry_out_run, first_record
    from fl_energy.workflows.opened_run import holds_run, open_run

    folder = Path(str(_setting(context, "out"))).expanduser().absolute()
    resuming = holds_run(folder) and open_run(folder).status != "complete"
    if resuming:
        record, file = open_run(folder).stored, str(context.run_config.get("experiment") or "")
        require_plugins(record, load_experiment(file).plugins if file and record.plugins else ())
    else:
        settings = deployable(Path(str(_setting(context, "experiment"))), folder)
        record = RunRecord.begin(settings, plugins_of(settings))
    _await_nodes(grid, int(_setting(context, "nodes")), record.config.cluster.wait)
    with sole_writer(folder) if resuming else new_folder(folder, keep_if=first_record(record.config)):
        carry_out_run(folder, record, quiet=False, launch=lambda app: app(grid, context))


def deployable(file: Path, out: Path) -> Experiment:
    """Without a list of methods, the usual ones less those that pool."""
    given = with_plugins(load_experiment(file))
    pooling = {method.label for method in given.trained_methods() if scheme_of(method.scheme).pools_readings}
    if given.methods and pooling:
        raise InputError(f"{min(pooling)} would take readings off their nodes, so it cannot be deployed. Drop it.")
    if given.data.target is None or given.data.clients or given.data.exclude:
        raise InputError(f"{file}: a deployment needs data.target, and each node's own data says which sites it has.")
    methods = [entry for entry in given.method_entries() if entry.method not in pooling]
    return given.with_data(path=None).but(name=given.name or file.stem, out=out, methods=methods)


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


def _this_node(message: Message, context: Context) -> Participant:
    """All of a node's sites are one client. Their files are named by the node alone, and it never pools them."""
    if "data" not in context.node_config:
        raise InputError("A SuperNode has no readings. Start it with --node-config 'data=\"PATH\"'.")
    _load_accepted_plugins(str(context.node_config.get("plugins", "")))
    request = Content.of(message)
    preparation = request.task.preparation if "task" in request.facts else Preparation(**request.facts["preparation"])
    paths = {key: context.node_config.get(name) for key, name in (("path", "data"), ("weather", "weather"))}
    own = {key: Path(str(path)).expanduser() if path else None for key, path in paths.items()}
    sites = find_sites(preparation.data.model_copy(update=own))
    name = sites[0].client or sites[0].name
    folder = RunPaths.of_remote_client(message.metadata.group_id, name)
    return Participant(ClientSettings(name, sites, folder, may_pool=False, remote=True))


def _load_accepted_plugins(listed: str) -> None:
    """Only what the site itself names: files, and the entry points of installed packages."""
    names = [name for name in listed.split(os.pathsep) if name]
    files = [name for name in names if name.endswith(".py")]
    load_plugin_files(files)
    if len(files) < len(names):
        load_installed_plugins(only=set(names) - set(files))


client_app = client_app_for(_this_node)
