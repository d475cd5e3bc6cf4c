"""Runs in Weights & Biases, by name. Nothing that goes wrong here reaches the caller, or makes it wait for a server."""

import logging
import os
import shlex
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.config.tracking_settings import TrackingSettings
from fl_energy.storage import safe_name
from fl_energy.tracking.wandb_calls import Ending, Mode, begin_run, end_run, log_step, stored_settings, without_folders
from fl_energy.tracking.wandb_live import LiveCopy
from fl_energy.tracking.wandb_logs import has_ended, synced_mark

log = logging.getLogger("fl_energy")

_SECONDS_FOR_THE_DISK = 10.0


def allowed_mode(wanted: Mode) -> Mode:
    """WANDB_MODE may make tracking stricter, never looser. A word that W&B does not know sends nothing."""
    word = os.environ.get("WANDB_MODE", "").strip().lower()
    if word in ("", "online", "run", "shared"):
        return wanted
    return "disabled" if "disabled" in (word, wanted) else "offline"


class WandbRuns:
    """One group of runs, always recorded offline. Opening a name again continues or replaces its earlier run."""

    def __init__(
        self, settings: TrackingSettings, folder: Path, name: str, own_id: str, group_id: str | None = None
    ) -> None:
        """Those with one `group_id`, as an experiment's seeds, are shown together."""
        self._settings, self._folder = settings, folder
        self._group, self._own_id = f"{name}-{group_id or own_id}", own_id
        self._mode = allowed_mode(settings.mode)
        self._open: dict[str, Any] = {}
        self._ended: dict[str, Path] = {}
        self._live: LiveCopy | None = None
        # By name: the record of each run that has a live copy.
        self._copied: dict[str, Path] = {}

    def open(self, name: str, kind: str, config: dict[str, Any]) -> None:
        if self._mode == "disabled":
            return
        with self._guarded():
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
            identity = {
                "project": self._settings.project,
                "entity": self._settings.entity,
                "group": self._group,
                "name": name,
                "job_type": kind,
                "id": f"{self._own_id}-{safe_name(name)}",
                "config": without_folders(config),
            }
            # An offline run cannot be continued, so the caller logs its history again.
            for cut_short in (self._folder / "wandb").glob(f"offline-run-*-{identity['id']}"):
                shutil.rmtree(cut_short)
            self._open[name] = run = begin_run(self._folder, "offline", identity)
            if self._mode == "online" and _library_may_go_online():
                self._live = self._live or LiveCopy()
                self._copied[name] = Path(run.settings.sync_file)
                # The calling program or its working directory may have chosen these.
                identity["entity"] = run.settings.entity
                server = {"base_url": run.settings.base_url, "api_key": run.settings.api_key}
                self._live.send("open", name, identity=identity, server=server)

    def log(self, name: str, step: int, values: dict[str, Any]) -> None:
        if name not in self._open:
            return
        with self._guarded():
            log_step(self._open[name], step, values)
            if self._live:
                self._live.send("log", name, step=step, values=values)

    def finish(
        self,
        name: str,
        summary: dict[str, Any],
        tables: dict[str, pd.DataFrame] | None = None,
        model_files: Iterable[Path] = (),
        failed: bool = False,
    ) -> None:
        if name not in self._open:
            return
        with self._guarded():
            cells = {title: dict(table.to_dict("split", index=False)) for title, table in (tables or {}).items()}
            files = sorted(str(file.absolute()) for file in model_files)
            summary, cells = without_folders(summary), without_folders(cells)
            self._end(name, Ending(summary=summary, tables=cells, model_files=files, failed=failed))

    def fail(self) -> None:
        """Mark the runs that are still open as failed."""
        for name in list(self._open):
            with suppress(Exception):
                self._end(name, Ending(summary={}, tables={}, model_files=[], failed=True))
        self._open.clear()

    def release(self) -> None:
        """No more runs will come. The live copy goes on by itself until `close`."""
        self.fail()
        if self._live:
            self._live.release()

    def close(self) -> None:
        self.release()
        self._await_records()
        live, self._live = self._live, None
        if live is None:
            return
        try:
            live.close()
        finally:
            with suppress(OSError):
                for name in self._copied.keys() & live.arrived:
                    synced_mark(self._copied[name]).touch()
            if missing := self._copied.keys() - live.arrived:
                log.warning(
                    "%d of %d runs have not reached Weights & Biases, and are kept offline. To send them: "
                    "fl-energy sync %s",
                    len(missing),
                    len(self._copied),
                    shlex.quote(str(self._folder)),
                )

    def _end(self, name: str, ending: Ending) -> None:
        end_run(self._open[name], self._folder, ending)
        self._ended[name] = Path(self._open.pop(name).settings.sync_file)
        if self._live:
            self._live.send("finish", name, ending=ending)

    def _await_records(self) -> None:
        """W&B's service writes a record out only after `finish` has returned, and the folder may be synced next."""
        until = time.monotonic() + _SECONDS_FOR_THE_DISK
        while self._ended:
            _, record = self._ended.popitem()
            with suppress(Exception):
                while not has_ended(record) and time.monotonic() < until:
                    time.sleep(0.02)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("Weights & Biases failed (%s). The run goes on without tracking.", error)
            self._mode = "disabled"
            self.fail()


def _library_may_go_online() -> bool:
    """`wandb offline` and `wandb disabled` write a file that says so. The variable outranks it, as in W&B."""
    return bool(os.environ.get("WANDB_MODE")) or stored_settings().mode not in ("offline", "dryrun", "disabled")
