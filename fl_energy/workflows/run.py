"""Running an experiment: from its settings to a finished run folder."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from flwr.serverapp import ServerApp

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import ExperimentSource, load_experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.plugins import PluginFiles
from fl_energy.data.frames import DataSource, is_path, write_frames
from fl_energy.data.sites import chosen_sites, group_by_client
from fl_energy.errors import InputError, RunError, listing
from fl_energy.federation.client.participant import ClientSettings
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.schemes import scheme_of
from fl_energy.federation.server.server_app import Server
from fl_energy.reporting.terminal import ProgressBars, print_results
from fl_energy.reporting.tracking import WandbTracker
from fl_energy.runs.folder_claim import new_folder, sole_writer
from fl_energy.runs.observer import Observer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, RunRecord
from fl_energy.runs.recorder import Recorder
from fl_energy.runs.stored_run import Run, open_run
from fl_energy.runtime import Placement, run_apps
from fl_energy.workflows.readiness import completed, plugins_of, require_plugins, with_plugins, with_simulated_fleet
from fl_energy.workflows.report import report

_DEMO = {
    "name": "demo",
    "data": {"simulate": 6},
    "window": 6,
    "methods": "lstm:local,lstm:pooled,lstm:fedavg,lstm:finetune",
    "federation": {"rounds": 8, "finetune_epochs": 3},
}
SIMULATED_DATA = "simulated-data"
FRAMES = "frames"


def run(
    experiment: ExperimentSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    data: DataSource | None = None,
    quiet: bool = False,
) -> Run:
    """Run an experiment in a new folder.

    `overrides` maps dotted keys to values, as `--set` does. `data` is a path, a DataFrame, or DataFrames by site.
    """
    settings = load_experiment(experiment, overrides)
    frames = None if is_path(data) else data
    if data is not None:
        settings = settings.with_data(path=Path(str(data) if frames is None else FRAMES))
    return start(with_plugins(completed(settings)), frames, quiet)


def start(settings: Experiment, frames: DataSource | None, quiet: bool) -> Run:
    folder = settings.out
    assert folder is not None
    with new_folder(folder, keep_if=RECORD):
        if settings.data.simulate:
            settings = with_simulated_fleet(settings, folder / SIMULATED_DATA)
        elif frames is not None:
            settings = settings.with_data(path=write_frames(frames, folder / FRAMES))
        return carry_out_run(Recorder(folder, RunRecord.begin(settings, plugins_of(settings))), quiet)


def resume(
    folder: str | Path,
    *,
    data: str | Path | None = None,
    runtime: str | None = None,
    address: str | None = None,
    plugins: PluginFiles = (),
    quiet: bool = False,
) -> Run:
    """Go on from the last checkpoint. `data` says where the same readings now lie, if they have moved."""
    root = open_run(folder).path.resolve()
    with sole_writer(root):
        earlier = open_run(root)
        if earlier.status == "complete":
            if not quiet:
                print_results(earlier)
            return earlier
        require_plugins(earlier.stored, plugins)
        path, first_root = earlier.config.data.path, earlier.config.out
        # Simulated data and frames lie within the run folder, and move with it.
        if data is None and path and first_root and path.is_relative_to(first_root):
            data = root / path.relative_to(first_root)
        changes = {
            "out": root,
            "runtime": runtime,
            "cluster.address": address,
            "data.path": data and Path(data).expanduser().resolve(),
        }
        settings = load_experiment(earlier.config, {key: value for key, value in changes.items() if value})
        if settings.runtime != "ray" and not address:
            settings = settings.at_address(None)
        return carry_out_run(Recorder(root, earlier.stored.but(config=settings)), quiet)


def demo(out: str | Path | None = None, overrides: Mapping[str, Any] | None = None, *, quiet: bool = False) -> Run:
    """Compare local, pooled and federated LSTMs on a simulated PV fleet."""
    return run(_DEMO | {"out": out}, overrides, quiet=quiet)


def place_clients(settings: Experiment, paths: RunPaths, run_id: str) -> tuple[list[ClientSettings], Placement]:
    """Without a cluster, a site's node is passed over and its files are read here."""
    address = settings.cluster.address
    if address and settings.runtime != "ray":
        raise InputError(f"The runtime {settings.runtime!r} runs on this machine only. Drop it, or drop --address.")
    may_pool = any(scheme_of(method.scheme).pools_readings for method in settings.trained_methods())
    clients, labels, needed = [], [], [paths.root]
    for name, sites in group_by_client(chosen_sites(settings.data)).items():
        label, *others = {site.node if address else None for site in sites}
        if others:
            names = listing(site.name for site in sites)
            raise InputError(f"Client {name!r} holds {names}, which are on different nodes. Correct sites.csv.")
        own_paths = RunPaths.of_remote_client(run_id, name) if label else paths
        clients.append(ClientSettings(name, sites, own_paths, may_pool, remote=bool(label)))
        labels.append(label)
        needed += [] if label else [site.file.parent for site in sites]
    return clients, Placement(labels, settings.cluster, list(dict.fromkeys(needed)) if address else [])


def carry_out_run(recorder: Recorder, quiet: bool, launch: Callable[[ServerApp], None] | None = None) -> Run:
    """`launch` runs the ServerApp among clients that somebody else has started."""
    record, paths = recorder.record, RunPaths(recorder.run.path)
    settings = record.config
    try:
        with ExitStack() as stack:
            tracker = WandbTracker(settings, paths.root, record.id)
            stack.callback(tracker.close)
            # The recorder comes last: once it has noted a method as finished, a resume skips that method.
            observers: list[Observer] = [tracker, recorder]
            if not quiet:
                observers.insert(0, stack.enter_context(ProgressBars()))
            server = Server(settings, paths, observers, set(record.finished), record.fingerprints, record.layout)
            app = ServerApp()
            app.main()(lambda grid, _: server.serve(grid))
            if launch:
                launch(app)
            else:
                clients, placement = place_clients(settings, paths, record.id)
                parcel = Parcel.of([] if settings.runtime == "inline" else plugins_of(settings))
                run_apps(settings.runtime, app, build_client_app(clients, parcel), placement)
        recorder.gather_predictions()
        report(recorder.run)
    # Ray turns a request to terminate into SystemExit.
    except (KeyboardInterrupt, SystemExit):
        recorder.close("interrupted")
        raise
    except Exception as error:
        # On a full disk this fails too, and the first error says more.
        with suppress(RunError):
            recorder.close("failed", str(error))
        raise
    failures = recorder.record.failures
    recorder.close("failed" if failures else "complete", failures[0] if failures else None)
    result = recorder.run
    if not quiet:
        print_results(result)
    if failures:
        also = f" Of the other methods, {len(failures) - 1} failed too." if len(failures) > 1 else ""
        raise InputError(f"{failures[0]}{also} What did finish is in {result.path}.")
    return result
