"""Weights & Biases: a run per method, grouped by experiment. Nothing that goes wrong here ends a run."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal
from unittest import mock

import pandas as pd

from fl_energy.config import Experiment, Method
from fl_energy.federation.observer import MethodResult, Observer, RoundRecord
from fl_energy.federation.paths import RunPaths
from fl_energy.storage import safe_name

log = logging.getLogger("fl_energy")

# W&B would otherwise also record the machine, the code, git state and the terminal.
QUIET_SETTINGS: dict[str, Any] = {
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


class WandbTracker(Observer):
    def __init__(self, experiment: Experiment, folder: Path, run_id: str) -> None:
        self._experiment = experiment
        self._paths = RunPaths(folder)
        self._run_id = run_id
        self._mode: Literal["online", "offline", "disabled"] = experiment.tracking.mode
        self._active: Any = None

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        if self._mode == "online":
            try:
                self._active = self._open(method)
            except Exception as error:
                log.warning("Weights & Biases is out of reach (%s). Tracking goes on offline.", error)
                self._mode = "offline"
        if self._mode == "offline":
            with self._guarded():
                self._active = self._open(method)
        for record in history:
            self.on_round(method, record)

    def on_round(self, method: Method, record: RoundRecord) -> None:
        with self._guarded():
            if self._active is not None and record.round >= self._active.starting_step:
                self._active.log(asdict(record), step=record.round, commit=True)

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        if self._active is None:
            return
        # Artifacts wait inside the run folder, so that `wandb sync` needs nothing else.
        with self._guarded(), mock.patch.dict(os.environ, WANDB_DATA_DIR=str(self._paths.root / "wandb")):
            import wandb

            metrics = pd.DataFrame(result.scores.metrics)
            self._active.log({"sites": wandb.Table(dataframe=metrics)})
            means = {
                f"test/{name}": float(metrics[name].mean()) for name in metrics.columns.drop(["site", "lead", "n"])
            }
            self._active.summary.update(means | {f"total/{key}": value for key, value in result.summary().items()})
            if method.scheme is not None:
                artifact = wandb.Artifact(f"model-{self._active.id}", type="model")
                for file in sorted(self._paths.model_folder(method.label).iterdir()):
                    artifact.add_file(str(file), skip_cache=True, policy="immutable")
                self._active.log_artifact(artifact)
            self._active.finish()
            self._active = None

    def on_method_failed(self, method: Method, reason: str) -> None:
        self.close()

    def close(self) -> None:
        """Mark a method that is still open as failed."""
        active, self._active = self._active, None
        if active is not None:
            with suppress(Exception):
                active.finish(exit_code=1)

    def _open(self, method: Method) -> Any:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        experiment, wandb_id = self._experiment, f"{self._run_id}-{safe_name(method.label)}"
        if self._mode == "offline":
            # An offline run cannot be continued. Its rounds are logged again, from the checkpoint.
            for cut_short in (self._paths.root / "wandb").glob(f"offline-run-*-{wandb_id}"):
                shutil.rmtree(cut_short)
        shared = experiment.preparation().model_dump(mode="json") | experiment.model_dump(include={"seed", "runtime"})
        return wandb.init(
            dir=self._paths.root,
            mode=self._mode,
            project=experiment.tracking.project,
            entity=experiment.tracking.entity,
            group=f"{experiment.name}-{self._run_id}",
            name=method.label,
            job_type=method.scheme or "baseline",
            id=wandb_id,
            resume="allow" if self._mode == "online" else None,
            reinit="create_new",
            config=shared | method.model_dump(mode="json"),
            settings=wandb.Settings(**QUIET_SETTINGS),
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("Weights & Biases failed (%s). The run goes on without tracking.", error)
            self._mode = "disabled"
            self.close()
