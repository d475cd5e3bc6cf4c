"""Runs in one kind of Lightning logger."""

import logging
import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning.loggers import CSVLogger, Logger

from fl_energy.storage import readable_name
from fl_energy.tracking.wandb_calls import without_folders

log = logging.getLogger("fl_energy")


class LightningRuns:
    """A kind that goes by name gets a logger for each run. A user's object takes all runs, each under its name."""

    def __init__(self, kind: str | Logger, folder: Path, project: str, is_a_seed: bool) -> None:
        self._kind, self._folder, self._project = kind, folder, project
        self._prefix = f"{folder.name}/" * is_a_seed
        self._open: dict[str, Logger] = {}
        self._steps: dict[str, int] = {}
        self._has_failed = False

    def open(self, name: str, config: dict[str, Any]) -> None:
        if not self._has_failed:
            with self._guarded():
                self._open[name], self._steps[name] = self._logger_for(name), 0
                self._open[name].log_hyperparams(self._keyed(name, _flat(without_folders(config))))

    def log(self, name: str, step: int, values: dict[str, Any]) -> None:
        if name in self._open:
            with self._guarded():
                self._steps[name] = step
                numbers = {key: float(one) for key, one in values.items() if isinstance(one, int | float)}
                known = {key: one for key, one in numbers.items() if key != "round" and not math.isnan(one)}
                self._open[name].log_metrics(self._keyed(name, known), step)

    def finish(
        self, name: str, summary: dict[str, Any], failed: bool, picture: Callable[[], np.ndarray | None] | None
    ) -> None:
        self.log(name, self._steps.get(name, 0), summary)
        if logger := self._open.pop(name, None):
            with self._guarded():
                if self._kind == "tensorboard" and picture and (pixels := picture()) is not None:
                    writer = getattr(logger, "experiment")  # noqa: B009
                    writer.add_image("forecasts", pixels, self._steps[name], dataformats="HWC")
                logger.save() if logger is self._kind else logger.finalize("failed" if failed else "success")

    def close(self) -> None:
        """A user's object is theirs to finalise: it may serve further runs."""
        while self._open:
            with suppress(Exception):
                logger = self._open.popitem()[1]
                logger.save() if logger is self._kind else logger.finalize("failed")

    def _keyed(self, name: str, values: dict[str, Any]) -> dict[str, Any]:
        prefix = "" if isinstance(self._kind, str) else f"{self._prefix}{name}/"
        return {prefix + key: one for key, one in values.items()}

    def _logger_for(self, name: str) -> Logger:
        if not isinstance(self._kind, str):
            return self._kind
        if self._kind == "mlflow":
            from fl_energy.tracking.mlflow_logger import mlflow_logger

            return mlflow_logger(self._folder, self._project, name)
        # The caller logs the rounds from before a resume again.
        shutil.rmtree(own := self._folder / self._kind / readable_name(name), ignore_errors=True)
        if self._kind == "csv":
            return CSVLogger(own, name="", version="", flush_logs_every_n_steps=1)
        from fl_energy.tracking.tensorboard_logger import FolderLogger

        return FolderLogger(own)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = self._kind if isinstance(self._kind, str) else type(self._kind).__name__
            log.warning("The logger %s failed (%s). The run goes on without it.", kind, error)
            self._has_failed = True
            self.close()


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """By the keys that `--set` takes."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value if isinstance(value, str | int | float) else str(value)
    return flat
