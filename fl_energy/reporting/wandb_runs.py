"""Runs in Weights & Biases, by name. Nothing that goes wrong here reaches the caller."""

import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal
from unittest import mock

import pandas as pd

from fl_energy.config.experiment import TrackingSettings
from fl_energy.storage import safe_name

log = logging.getLogger("fl_energy")

# W&B would otherwise also record the machine, the code, git state and the terminal.
_QUIET_SETTINGS: dict[str, Any] = {
    "silent": True,
    "console": "off",
    "disable_git": True,
    "disable_code": True,
    "disable_job_creation": True,
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "login_timeout": 30,
    "init_timeout": 30,
    "finish_timeout": 120,
}


class WandbRuns:
    """One group of runs. Opening a name again continues or replaces its earlier run."""

    def __init__(
        self, settings: TrackingSettings, folder: Path, name: str, own_id: str, group_id: str | None = None
    ) -> None:
        """Those with one `group_id`, as an experiment's seeds, are shown together."""
        self._settings, self._folder = settings, folder
        self._group, self._own_id = f"{name}-{group_id or own_id}", own_id
        self._mode: Literal["online", "offline", "disabled"] = settings.mode
        self._open: dict[str, Any] = {}

    def open(self, name: str, kind: str, config: dict[str, Any]) -> None:
        if self._mode == "online":
            try:
                self._open[name] = self._init(name, kind, config)
            except Exception as error:
                log.warning("Weights & Biases is out of reach (%s). Tracking goes on offline.", error)
                self._mode = "offline"
        if self._mode == "offline":
            with self._guarded():
                self._open[name] = self._init(name, kind, config)

    def log(self, name: str, step: int, values: dict[str, Any]) -> None:
        with self._guarded():
            if name in self._open and step >= self._open[name].starting_step:
                self._open[name].log(values, step=step, commit=True)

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
        # Artifacts wait inside the folder, so that `wandb sync` needs nothing else.
        with self._guarded(), mock.patch.dict(os.environ, WANDB_DATA_DIR=str(self._folder / "wandb")):
            import wandb

            run = self._open[name]
            if tables:
                run.log({title: wandb.Table(dataframe=table) for title, table in tables.items()})
            run.summary.update(summary)
            if files := sorted(model_files):
                artifact = wandb.Artifact(f"model-{run.id}", type="model")
                for file in files:
                    artifact.add_file(str(file), skip_cache=True, policy="immutable")
                run.log_artifact(artifact)
            run.finish(exit_code=int(failed))
            del self._open[name]

    def close(self) -> None:
        """Mark the runs that are still open as failed."""
        while self._open:
            with suppress(Exception):
                self._open.popitem()[1].finish(exit_code=1)

    def _init(self, name: str, kind: str, config: dict[str, Any]) -> Any:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        wandb_id = f"{self._own_id}-{safe_name(name)}"
        if self._mode == "offline":
            # An offline run cannot be continued, so the caller logs its history again.
            for cut_short in (self._folder / "wandb").glob(f"offline-run-*-{wandb_id}"):
                shutil.rmtree(cut_short)
        return wandb.init(
            dir=self._folder,
            mode=self._mode,
            project=self._settings.project,
            entity=self._settings.entity,
            group=self._group,
            name=name,
            job_type=kind,
            id=wandb_id,
            resume="allow" if self._mode == "online" else None,
            reinit="create_new",
            config=config,
            settings=wandb.Settings(**_QUIET_SETTINGS),
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("Weights & Biases failed (%s). The run goes on without tracking.", error)
            self._mode = "disabled"
            self.close()
