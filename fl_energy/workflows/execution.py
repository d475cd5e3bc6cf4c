"""From a run's record to its finished folder: with several seeds, a run each among the same clients."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_energy.config.experiment import Experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.registry import Registered
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.errors import InputError, RunError
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.protocol.link import NamingTheRun
from fl_energy.federation.server.server_app import Server
from fl_energy.models.pretrained.checkpoint import folder_of, identify
from fl_energy.reporting.pages.run_page import write_run_page
from fl_energy.reporting.terminal import ProgressBars
from fl_energy.runs.csv_files import write_csv
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.inherited import Inherited
from fl_energy.runs.observer import Observer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, SEEDS_RECORD, RunRecord, Status
from fl_energy.runs.seed_scores import SUMMARY, seed_folder
from fl_energy.runs.site_log import LOG, with_causes_from
from fl_energy.runs.stored_run import REPORT
from fl_energy.runtime import flower_quiet, run_apps
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.tracking.recorder import Recorder
from fl_energy.tracking.tracker import MethodTracker
from fl_energy.tracking.trackers import Trackers
from fl_energy.training.networks.devices import require_gpu, wants_gpu
from fl_energy.workflows.opened_run import Run, SeedRuns, open_run
from fl_energy.workflows.placement import place_clients
from fl_energy.workflows.readiness import plugins_of
from fl_energy.workflows.remote.conclusion import conclude_at_sites
from fl_energy.workflows.remote.far_sites import grid_of_members

Launch = Callable[[ServerApp], None]


def first_record(settings: Experiment) -> str:
    """The file, within a new folder, from which on there is something to resume."""
    return str(seed_folder(Path(), settings.seeds[0]) / RECORD) if settings.seeds else RECORD


def carry_out_run(
    folder: Path,
    record: RunRecord,
    quiet: bool,
    launch: Launch | None = None,
    read: Mapping[str, SiteSeries] | None = None,
) -> Run:
    """`launch` runs the ServerApp among clients that somebody else has started. An update has `read` its sites."""
    with ExitStack() as locks:
        recorders = [Recorder(folder, record)]
        if record.config.seeds:
            record.but(status="running").save(folder / SEEDS_RECORD)
            recorders = [_seed_recorder(folder, record, seed, locks) for seed in record.config.seeds]
        to_do = [recorder for recorder in recorders if recorder.record.status != "complete"]

        def close(status: Status, error: str | None = None) -> None:
            for recorder in to_do[:1]:
                recorder.close(status, error)
            if record.config.seeds:
                record.but(status=status, error=error).save(folder / SEEDS_RECORD)

        app = ServerApp()

        @app.main()
        def serve(grid: Grid, _: Context) -> None:
            while to_do:
                # All seeds must see the same readings, however long ago the first one ran.
                fingerprints = next(filter(None, (one.record.fingerprints for one in recorders)), {})
                try:
                    _serve_run(grid, to_do[0], fingerprints, len(to_do) - 1, quiet, locks)
                except SystemExit:
                    # At once: Ray aborts a terminated process within seconds, and leaving a dying cluster takes longer.
                    close("interrupted")
                    raise
                to_do.pop(0)
            if not any(one.record.failures for one in recorders):
                conclude_at_sites(grid, open_run(folder))

        try:
            if to_do:
                (launch or partial(launch_clients, record.config, list(to_do), read or {}))(app)
            failures = [failure for recorder in recorders for failure in _failures(recorder.record)]
            if record.config.seeds:
                _conclude_seeds(SeedRuns(folder, record))
        # Ray turns a request to terminate into SystemExit.
        except (KeyboardInterrupt, SystemExit):
            close("interrupted")
            raise
        except Exception as error:
            # On a full disk this fails too, and the first error says more.
            with suppress(RunError):
                close("failed", str(error))
            raise
        close("failed" if failures else "complete", failures[0] if failures else None)
    result = open_run(folder)
    if not quiet:
        result.print_results()
    if failures:
        also = f" Of the other methods, {len(failures) - 1} failed too." if len(failures) > 1 else ""
        raise InputError(f"{failures[0]}{also} What did finish is in {folder}.")
    return result


def launch_clients(
    settings: Experiment,
    recorders: list[Recorder],
    read: Mapping[str, SiteSeries],
    app: ServerApp,
    plugins: list[Registered] | None = None,
) -> None:
    """For all these runs. By default the clients get the plug-ins that the settings name."""
    record, cluster = recorders[0].record, settings.cluster
    # Otherwise Ray places the clients, and each finds out for itself.
    is_here = settings.runtime != "ray" or not (cluster.address or cluster.gpus or cluster.hub)
    for method in filter(wants_gpu, settings.trained_methods() if is_here else []):
        require_gpu(method.training.accelerator)
    # Before any process starts, so that a download happens once and shows its progress.
    if model := record.layout and record.layout.pretrained_model:
        folder_of(model)
    elif settings.zero_shot():
        identify(settings.pretrained.model)
    if cluster.hub:
        with (
            closing(grid_of_members(cluster, record.active_members, record.family)) as grid,
            flower_quiet(),
        ):
            app(cast(Grid, grid), act_as_server())
        return
    runs, sites = {one.record.id: one.paths for one in recorders}, record.updated.files if record.updated else None
    clients, placement = place_clients(settings, runs, sites)
    if record.updated and record.layout:
        inherited = Inherited(recorders[0].paths, record.layout, read if settings.runtime == "inline" else {})
        clients[record.id] = [
            client if client.remote else replace(client, inherited=inherited) for client in clients[record.id]
        ]
    parcel = Parcel.of([] if settings.runtime == "inline" else plugins or plugins_of(settings))
    run_apps(settings.runtime, app, build_client_app(clients, parcel), placement)


def _serve_run(
    grid: Grid, recorder: Recorder, fingerprints: dict[str, str], later_seeds: int, quiet: bool, at_end: ExitStack
) -> None:
    record, settings = recorder.record, recorder.record.config
    with ExitStack() as stack:
        # Closing waits for W&B's server, which the next seed should not.
        trackers = Trackers(settings.tracking, recorder.paths.root, str(settings.name), record.id, record.group)
        stack.callback(at_end.enter_context(closing(trackers)).release)
        # The recorder comes last: once it has noted a method as finished, a resume skips that method.
        observers: list[Observer] = [MethodTracker(trackers, settings, recorder.paths.root), recorder]
        if not quiet:
            bars = ProgressBars(settings.seed if record.group else None, bool(settings.zero_shot()))
            observers.insert(0, stack.enter_context(bars))
        server = Server(record, recorder.paths, observers, fingerprints, recorder.run.outdated_methods, later_seeds)
        with with_causes_from(recorder.paths.root / LOG):
            server.serve(cast(Grid, NamingTheRun(grid, record.id)))
    recorder.gather_predictions()
    if not record.group and not recorder.record.is_untested:
        write_csv(recorder.paths.root / SUMMARY, recorder.run.summary().reset_index())
    write_run_page(recorder.paths.root / REPORT, recorder.run)
    failures = recorder.record.failures
    recorder.close("failed" if failures else "complete", failures[0] if failures else None)


def _seed_recorder(root: Path, group: RunRecord, seed: int, locks: ExitStack) -> Recorder:
    folder = seed_folder(root, seed)
    folder.mkdir(exist_ok=True)
    locks.enter_context(sole_writer(folder))
    settings = group.config.but(seed=seed, seeds=None, out=folder)
    if (folder / RECORD).exists():
        return Recorder(folder, RunRecord.load(folder / RECORD).but(config=settings))
    members = {"members": group.members} if group.members else {}
    return Recorder(folder, RunRecord.begin(settings, plugins_of(settings)).but(group=group.id, **members))


def _failures(record: RunRecord) -> list[str]:
    return [f"Seed {record.config.seed}, {failure}" if record.group else failure for failure in record.failures]


def _conclude_seeds(runs: SeedRuns) -> None:
    write_csv(runs.path / SUMMARY, runs.summary().reset_index())
    runs.write_page(runs.path / REPORT)
    shutil.rmtree(RunPaths(runs.path).all_checkpoints, ignore_errors=True)
