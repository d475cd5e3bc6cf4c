"""Running a grid, or what is new or unfinished in it."""

import filecmp
import logging
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import load_experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.registry import Registered
from fl_energy.data.sites.discovery import chosen_sites
from fl_energy.data.sites.frames import FRAMES, DataSource, as_path
from fl_energy.errors import InputError, RunError, listing
from fl_energy.reporting.grid_progress import GridProgress
from fl_energy.runs.csv_files import write_csv
from fl_energy.runs.folder_claim import folder_name, new_folder, sole_writer
from fl_energy.runs.observer import Observer
from fl_energy.runs.record import RECORD, Status
from fl_energy.runs.seed_scores import SUMMARY
from fl_energy.runs.stored_grid import GRID_RECORD, GridRecord, PointRecord
from fl_energy.runs.stored_run import REPORT
from fl_energy.runtime.embedded_ray import ray_at
from fl_energy.runtime.tune_trials import WorkerRecipe, run_trials
from fl_energy.search.grid_plan import Cell, keys_without_effect, plan_cells
from fl_energy.search.relevance import labels_needed, methods_of
from fl_energy.tracking.recorder import Recorder
from fl_energy.tracking.trackers import Trackers
from fl_energy.workflows.execution import launch_clients
from fl_energy.workflows.grids.cell_queue import CellQueue
from fl_energy.workflows.grids.cell_worker import CellWorker, Workload, reason_of, serve_cell
from fl_energy.workflows.grids.points import points_of
from fl_energy.workflows.opened_run import Run, open_run
from fl_energy.workflows.readiness import SIMULATED_DATA, completed, plugins_of, with_simulated_fleet
from fl_energy.workflows.remote.roll_call import call_the_roll

log = logging.getLogger("fl_energy")

Serve = Callable[[Path, dict[str, str], list[Observer]], None]


def run_grid(settings: Experiment, frames: DataSource | None, quiet: bool) -> Run:
    name = str(completed(settings).name)
    root = (settings.out or Path("runs") / f"{folder_name(name)}-grid").expanduser().resolve()
    with ExitStack() as stack:
        stack.enter_context(sole_writer(root) if (root / GRID_RECORD).exists() else new_folder(root, GRID_RECORD))
        readings = {} if frames is None else {"path": stack.enter_context(_kept(frames, root / FRAMES))}
        points = points_of(settings, lambda one: one.with_data(**readings).but(name=name, out=root))
        points = [point.but(config=_with_own_files(point.config, root)) for point in points]
        first = points[0].config
        record = GridRecord.begin(first.but(grid=settings.grid), _plugins_of(points), points=points)
        if (root / GRID_RECORD).exists():
            record = record.but(id=GridRecord.load(root / GRID_RECORD).id)
        return _carry_out(root, record.but(members=call_the_roll(first)) if first.cluster.hub else record, quiet)


def resume_grid(root: Path, record: GridRecord, changes: Mapping[str, Any], quiet: bool) -> Run:
    """`changes` say where it now runs, and where its readings lie."""
    then = record.config.out

    def moved(settings: Experiment) -> Experiment:
        """With the files that lie in its folder."""
        inside = {"data.path": settings.data.path, "pretrained.cache": settings.pretrained.cache}
        paths = {
            key: root / one.relative_to(then)
            for key, one in inside.items()
            if then and one and one.is_relative_to(then)
        }
        settings = load_experiment(settings, paths | {**changes})
        return settings if settings.runtime == "ray" or "cluster.address" in changes else settings.at_address(None)

    if "data.path" in changes and "data.path" in record.config.grid:
        raise InputError(f"The grid of {root} varies data.path, so --data cannot stand for it. Drop --data.")
    points = [point.but(config=moved(point.config)) for point in record.points]
    return _carry_out(root, record.but(config=points[0].config.but(grid=record.config.grid), points=points), quiet)


def _carry_out(root: Path, record: GridRecord, quiet: bool) -> Run:
    points, cells = plan_cells(root, record)
    record, settings = record.but(points=points), points[0].config
    for key in keys_without_effect(points):
        log.warning("%s bears on none of the methods, so all its values have the same results.", key)
    progress = GridProgress(to_do := sum(cell.record.status != "complete" for cell in cells), quiet)
    progress.say(f"Points: {len(points)}. Cells: {len(cells)}, of which {to_do} are to run.")
    with closing(Trackers(settings.tracking, root, str(settings.name), record.id)) as trackers, progress.shown():
        queue, has_begun = CellQueue(cells, trackers, progress), False

        def save(status: Status, error: str | None = None) -> None:
            nonlocal has_begun
            has_begun, failed = True, {cell.folder.name: why for cell, why in queue.failed.items()}
            record.but(status=status, error=error, failed=failed).save(root / GRID_RECORD)

        try:
            _run_cells(cells, queue, _plugins_of(points), partial(save, "running"))
        except BaseException as error:
            with suppress(RunError):
                if has_begun:
                    save(*(("failed", str(error)) if isinstance(error, Exception) else ("interrupted", None)))
            raise
    failures = [f"{cell.name}: {why}" for cell, why in queue.failed.items()]
    save("failed" if failures else "complete", failures[0] if failures else None)
    grid = open_run(root)
    write_csv(root / SUMMARY, grid.summary().reset_index())
    grid.write_page(root / REPORT)
    if not quiet:
        grid.print_results()
    if failures:
        raise InputError(f"{len(failures)} of {len(cells)} cells failed. {failures[0]} What did finish is in {root}.")
    return grid


def _run_cells(cells: list[Cell], queue: CellQueue, plugins: list[Registered], begun: Callable[[], None]) -> None:
    settings = cells[0].settings
    if any(map(_is_remote, (cell.settings for cell in cells if not cell.label))):
        _require_no_needs(cells)
    elif settings.runtime != "flower":
        _run_simulated(cells, queue, plugins, begun)
        return
    for data in dict.fromkeys(cell.settings.data.model_dump_json() for cell in cells):
        _run_among_clients([one for one in cells if one.settings.data.model_dump_json() == data], queue, plugins, begun)


def _run_simulated(cells: list[Cell], queue: CellQueue, plugins: list[Registered], begun: Callable[[], None]) -> None:
    settings = cells[0].settings
    on_ray = settings.runtime == "ray"
    workload = Workload(Parcel.of(plugins if on_ray else []), uuid.uuid4().hex)
    serve = CellWorker(workload).serve
    _survey(cells, queue, serve)
    begun()
    with ExitStack() as ray:
        while on_ray and queue.ready(lambda cell: cell.trains):
            ray.enter_context(ray_at(settings.cluster.address))
            run_trials(queue, WorkerRecipe(CellWorker, workload), settings.cluster, "cell", "cluster.cpus or gpus")
    _in_turn(queue, serve, lambda _: True)


def _run_among_clients(
    cells: list[Cell], queue: CellQueue, plugins: list[Registered], begun: Callable[[], None]
) -> None:
    """The clients are started once, and serve one cell after the other."""
    app = ServerApp()

    @app.main()
    def serve(grid: Grid, _: Context) -> None:
        _survey(cells, queue, partial(serve_cell, grid))
        begun()
        _in_turn(queue, partial(serve_cell, grid), cells.__contains__)

    entries = [entry for cell in cells for entry in cell.settings.method_entries()]
    recorders = [Recorder(cell.folder, cell.record) for cell in cells]
    launch_clients(cells[0].settings.but(methods=entries), recorders, {}, app, plugins)


def _survey(cells: list[Cell], queue: CellQueue, serve: Serve) -> None:
    """The baselines, which show a fault in the readings once and not in every cell."""
    baselines = [cell for cell in cells if not cell.label]
    for cell in (cell for cell in baselines if cell.record.status == "complete"):
        cell.record.save(cell.folder / RECORD)
        serve(cell.folder, {}, [])
    _in_turn(queue, serve, baselines.__contains__)
    if all(cell in queue.failed for cell in baselines):
        for cell in baselines:
            shutil.rmtree(cell.folder)
        raise InputError(queue.failed[baselines[0]])


def _in_turn(queue: CellQueue, serve: Serve, wanted: Callable[[Cell], bool]) -> None:
    while cell := queue.ready(wanted):
        try:
            serve(cell.folder, *queue.begin(cell))
        except Exception as error:
            # A site that is gone would fail all cells to come.
            if isinstance(error, RunError) and _is_remote(cell.settings):
                raise
            queue.end(cell, reason_of(error))
        else:
            queue.end(cell, None)


def _is_remote(settings: Experiment) -> bool:
    cluster = settings.cluster
    return bool(cluster.hub or (cluster.address and any(site.node for site in chosen_sites(settings.data))))


def _require_no_needs(cells: list[Cell]) -> None:
    for cell in cells:
        if cell.label and (needed := labels_needed(cell.settings, methods_of(cell.settings)[cell.label])):
            raise InputError(
                f"{cell.label} needs the models of {listing(needed)}, and remote sites keep each cell's apart. "
                "Give --methods without an ensemble, and drop --neighbours; or run each point alone."
            )


def _plugins_of(points: list[PointRecord]) -> list[Registered]:
    return list(dict.fromkeys(plugin for point in points for plugin in plugins_of(point.config)))


def _with_own_files(settings: Experiment, root: Path) -> Experiment:
    """All cells share any simulated readings, and what the pretrained model has computed."""
    if count := settings.data.simulate:
        settings = with_simulated_fleet(settings, root / SIMULATED_DATA / str(count))
    cache = settings.pretrained.cache or root / "pretrained"
    return settings.but(pretrained=settings.pretrained.but(cache=cache)) if settings.zero_shot() else settings


@contextmanager
def _kept(frames: DataSource, folder: Path) -> Iterator[Path]:
    """Those of an earlier command are never replaced."""
    if folder.exists():
        with as_path(frames) as fresh:
            files = list(fresh.iterdir()) if fresh.is_dir() else [fresh]
            if not all((folder / one.name).exists() and filecmp.cmp(one, folder / one.name, False) for one in files):
                raise InputError(f"{folder.parent} holds a grid on other frames. Give those, or another --out.")
    with as_path(frames, folder) as path:
        yield path
