"""The morning's secure sum, by which sites on their own machines get their neighbours' newest mean."""

from collections.abc import Callable
from pathlib import Path
from typing import cast

import pandas as pd
from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_energy.config.plugin_parcel import Parcel
from fl_energy.errors import InputError, RunError, listing
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.neighbours.at_server import Summed, sum_newest
from fl_energy.federation.protocol.link import NamingTheRun
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.site_log import LOG, with_causes_from
from fl_energy.runtime import run_apps
from fl_energy.workflows.opened_run import Run, as_run
from fl_energy.workflows.placement import place_clients


def neighbours(run: Run | str | Path, *, address: str | None = None) -> pd.DataFrame:
    """Sum the readings since the last sum, among sites that are pinned to a cluster's nodes. A row for each region."""
    run = _with_far_neighbours(run)
    settings = run.config.at_address(address) if address else run.config
    if run.stored.members:
        raise InputError(f"The sites of {run.path} are a hub's nodes, so `forecast` sums their readings itself.")
    if settings.data.path is None:
        raise InputError(
            f'The sites of {run.path} are SuperNodes. Start their sum with `flwr run`, and task="neighbours".'
        )
    clients, placement = place_clients(settings, {run.stored.id: RunPaths(run.path)})
    client_app = build_client_app(clients, Parcel.of([]))
    return sum_among(run, lambda app: run_apps(settings.runtime, app, client_app, placement))


def sum_among(run: Run | str | Path, launch: Callable[[ServerApp], None]) -> pd.DataFrame:
    """`launch` runs the ServerApp among the run's clients."""
    opened, app, results = _with_far_neighbours(run), ServerApp(), list[Summed]()
    record, paths = opened.stored, RunPaths(opened.path)
    deadline = record.config.federation.deadline or record.config.cluster.wait

    @app.main()
    def serve(grid: Grid, _: Context) -> None:
        assert record.layout is not None
        named = cast(Grid, NamingTheRun(grid, record.id))
        results.extend(sum_newest(named, record.config.preparation(), record.layout, paths, deadline))

    with sole_writer(opened.path), with_causes_from(opened.path / LOG):
        launch(app)
    if problems := [problem for one in results for problem in one.problems]:
        absent = [name for one in results if one.problems for name in one.absent]
        raise RunError(
            f"{len(problems)} group(s) have no new mean, and forecast alone: {'; '.join(problems)}."
            + f" No readings came from {listing(absent)}." * bool(absent)
        )
    return pd.DataFrame([_row(number, one, record.zoned) for number, one in enumerate(results)])


def _with_far_neighbours(run: Run | str | Path) -> Run:
    opened = as_run(run).first_seed
    if not opened.config.features.neighbours:
        raise InputError(f"{opened.path} was run without --neighbours, so its models need no mean.")
    if not any(site.remote for site in opened.stored.sites.values()):
        raise InputError(f"All sites of {opened.path} are on this machine, so `forecast` works out the mean itself.")
    if opened.status != "complete":
        raise InputError(f"{opened.path} is unfinished. Finish it first.")
    return opened


def _row(number: int, summed: Summed, zoned: bool) -> dict[str, object]:
    region = summed.region
    newest = int(region.slots.ticks(range(region.until - 1, region.until))[0])
    return {
        "region": number,
        "new_steps": summed.steps,
        "until": pd.Timestamp(newest, unit="us", tz="UTC" if zoned else None),
        "absent": ", ".join(summed.absent),
    }
