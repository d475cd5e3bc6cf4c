"""One cell: a whole federation in one process, which writes its folder as any run does."""

import json
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, cast

from flwr.serverapp import Grid

from fl_energy.config.experiment import Method
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.errors import InputError, RunError
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.protocol.link import NamingTheRun
from fl_energy.federation.server.server_app import Server
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.observer import MethodResult, Observer, RoundRecord
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, RunRecord
from fl_energy.runs.site_log import LOG, with_causes_from
from fl_energy.runtime import flower_quiet
from fl_energy.runtime.inline import inline_grid
from fl_energy.runtime.tune_trials import Report
from fl_energy.tracking.recorder import Recorder
from fl_energy.workflows.placement import place_clients

_SECONDS_BETWEEN_REPORTS = 1.0


def serve_cell(grid: Grid, folder: Path, fingerprints: dict[str, str], observers: Sequence[Observer]) -> None:
    """Of a cell that is complete, only the readings are checked."""
    with sole_writer(folder), with_causes_from(folder / LOG):
        recorder = Recorder(folder, record := RunRecord.load(folder / RECORD))
        server = Server(record, recorder.paths, [*observers, recorder], fingerprints or record.fingerprints)
        grid = cast(Grid, NamingTheRun(grid, record.id))
        if record.status == "complete":
            server.survey(grid)
            return
        server.serve(grid)
        if recorder.record.is_untested:
            raise InputError("All sites have too few days to train, so a grid would change nothing. Drop --grid.")
        if failures := recorder.record.failures:
            recorder.close("failed", failures[0])
            raise InputError(failures[0])
        recorder.gather_predictions()
        recorder.close("complete")


@dataclass(frozen=True)
class Workload:
    plugins: Parcel
    # New for each command. Within one, a process reads the sites once.
    id: str


class CellWorker:
    def __init__(self, workload: Workload) -> None:
        self._workload = workload

    def serve(self, folder: Path, fingerprints: dict[str, str], observers: Sequence[Observer]) -> None:
        if not (folder / RECORD).exists():
            raise InputError(f"A node of the cluster does not see {folder}. Put it and the readings on a shared disk.")
        self._workload.plugins.open()
        record = RunRecord.load(folder / RECORD)
        clients, placement = place_clients(record.config, {record.id: RunPaths(folder)})
        app = build_client_app(
            clients, self._workload.plugins, self._workload.id + record.config.data.model_dump_json()
        )
        with flower_quiet():
            serve_cell(inline_grid(app, len(placement.labels)), folder, fingerprints, observers)

    def __call__(self, description: str) -> Iterator[Report]:
        """The cell's events, a second's at a time, so that no round waits for Ray Tune."""
        relay = _Relay()
        Thread(target=self._serve_described, args=(json.loads(description), relay), daemon=True).start()
        while True:
            events = [relay.queue.get()]
            until = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            with suppress(Empty):
                while events[-1][0] != _END:
                    events.append(relay.queue.get(timeout=max(until - time.monotonic(), 0)))
            if events[-1][0] == _END:
                yield {"events": events[:-1], "done": True, "error": events[-1][1]}
                return
            yield {"events": events}

    def _serve_described(self, described: dict[str, Any], relay: "_Relay") -> None:
        error = None
        try:
            self.serve(Path(described["folder"]), described["fingerprints"], [relay])
        except BaseException as cause:
            error = reason_of(cause)
        relay.queue.put((_END, error))


def reason_of(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError | RunError) else "".join(traceback.format_exception(error))


_END = "end"


class _Relay(Observer):
    def __init__(self) -> None:
        self.queue: SimpleQueue[tuple[str, Any]] = SimpleQueue()

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        self.queue.put(("on_method_start", (method, max_rounds, history)))

    def on_round(self, method: Method, record: RoundRecord) -> None:
        self.queue.put(("on_round", (method, record)))

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        self.queue.put(("on_method_end", (method, result)))

    def on_method_failed(self, method: Method, reason: str, spent: dict[str, Any]) -> None:
        self.queue.put(("on_method_failed", (method, reason, spent)))
