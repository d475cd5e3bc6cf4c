"""Which cell of a grid comes next, and what became of each."""

import json
import shutil
from collections import Counter
from collections.abc import Callable

from fl_energy.reporting.grid_progress import GridProgress
from fl_energy.runs.observer import Observer
from fl_energy.runs.record import RECORD, RunRecord
from fl_energy.runtime.tune_trials import Report
from fl_energy.search.grid_plan import Cell
from fl_energy.tracking.tracker import MethodTracker
from fl_energy.tracking.trackers import Outcome, Trackers

_ATTEMPTS = 3


class CellQueue:
    """Also the TrialSource of the cells that train."""

    def __init__(self, cells: list[Cell], trackers: Trackers, progress: GridProgress) -> None:
        self._trackers, self._progress = trackers, progress
        self._complete = {cell for cell in cells if cell.record.status == "complete"}
        # A process keeps one preparation's windows, so cells that share them follow each other.
        order = {cell: place for place, cell in enumerate(cells)}
        self._waiting = sorted({*cells} - self._complete, key=lambda cell: (order[[*cell.needs, cell][0]], order[cell]))
        self._running: dict[str, tuple[Cell, list[Observer]]] = {}
        self._attempts = Counter[Cell]()
        self.failed: dict[Cell, str] = {}

    def ready(self, wanted: Callable[[Cell], bool]) -> Cell | None:
        return next((one for one in self._waiting if self._complete.issuperset(one.needs) and wanted(one)), None)

    def begin(self, cell: Cell) -> tuple[dict[str, str], list[Observer]]:
        """Returns the fingerprints that its readings must have, and who follows it."""
        self._waiting.remove(cell)
        for other in cell.needs[1:]:
            shutil.copytree(other.folder / "models", cell.folder / "models", dirs_exist_ok=True)
        # An attempt that died has left what it knew.
        if self._attempts[cell]:
            cell.record = RunRecord.load(cell.folder / RECORD)
        self._attempts[cell] += 1
        cell.record.save(cell.folder / RECORD)
        suffix = cell.name.removeprefix(cell.label or "baselines")
        observers = [self._progress.of_cell(suffix), MethodTracker(self._trackers, cell.settings, cell.folder, suffix)]
        return cell.needs[0].record.fingerprints if cell.needs else {}, observers

    def end(self, cell: Cell, error: str | None) -> None:
        if error is None:
            cell.record = RunRecord.load(cell.folder / RECORD)
            self._complete.add(cell)
        else:
            self.failed[cell] = error
            self._trackers.finish(cell.name, Outcome({}, failed=True))
        self._progress.on_cell_end(cell.name, error)
        for other in [one for one in self._waiting if error and cell in one.needs]:
            if other in self._waiting:
                self._waiting.remove(other)
                self.end(other, f"It needs {cell.name}, which has failed.")

    def next_trial(self, key: str) -> str | None:
        if (cell := self.ready(lambda one: one.trains)) is None:
            return None
        fingerprints, observers = self.begin(cell)
        self._running[key] = cell, observers
        return json.dumps({"folder": str(cell.folder), "fingerprints": fingerprints})

    def on_report(self, key: str, report: Report) -> bool:
        if key not in self._running:
            return False
        for event, arguments in report["events"]:
            for observer in self._running[key][1]:
                getattr(observer, event)(*arguments)
        if report.get("done"):
            self.end(self._running.pop(key)[0], report["error"])
        return key in self._running

    def on_crash(self, key: str) -> None:
        if key not in self._running:
            return
        cell = self._running.pop(key)[0]
        if self._attempts[cell] < _ATTEMPTS:
            self._progress.say(f"{cell.name}: its process or its node is gone. It goes on from its last round.")
            self._waiting.insert(0, cell)
        else:
            self.end(cell, f"Its process died {_ATTEMPTS} times, perhaps for lack of memory.")
