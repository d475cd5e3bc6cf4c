"""All that track one folder's runs, as one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from fl_energy.config.tracking_settings import TrackingSettings
from fl_energy.journal import OF_CLIENT
from fl_energy.tracking.lightning_runs import LightningRuns
from fl_energy.tracking.wandb_runs import WandbRuns

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True)
class Outcome:
    summary: dict[str, Any]
    failed: bool = False
    # For W&B alone.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    model_files: Iterable[Path] = ()
    # It shows readings, and so goes to TensorBoard alone, whose files lie beside the predictions.
    picture: Callable[[], "np.ndarray | None"] | None = None


class Trackers:
    """Runs go by name. One that is opened again goes on if it is still open, and is else replaced.

    Nothing that goes wrong reaches the caller.
    """

    def __init__(
        self, settings: TrackingSettings, folder: Path, name: str, own_id: str, group_id: str | None = None
    ) -> None:
        """Those with one `group_id`, as an experiment's seeds, are shown together."""
        for_wandb = settings if "wandb" in settings.chosen else settings.but(mode="disabled")
        self._wandb = WandbRuns(for_wandb, folder, name, own_id, group_id)
        self._others = [
            LightningRuns(one, folder, settings.project, bool(group_id)) for one in settings.chosen if one != "wandb"
        ]
        # By open run: its latest step.
        self._steps: dict[str, int] = {}

    def open(self, name: str, kind: str, config: dict[str, Any]) -> None:
        if name in self._steps:
            return
        self._steps[name] = -1
        self._wandb.open(name, kind, config)
        for runs in self._others:
            runs.open(name, config)

    def log(self, name: str, step: int, values: dict[str, Any]) -> None:
        if step <= self._steps.get(name, step):
            return
        self._steps[name] = step
        self._wandb.log(name, step, {key: one for key, one in values.items() if not key.startswith(OF_CLIENT)})
        for runs in self._others:
            runs.log(name, step, values)

    def finish(self, name: str, outcome: Outcome) -> None:
        self._steps.pop(name, None)
        self._wandb.finish(name, outcome.summary, outcome.tables, outcome.model_files, outcome.failed)
        for runs in self._others:
            runs.finish(name, outcome.summary, outcome.failed, outcome.picture)

    def release(self) -> None:
        """No more runs will come. Those that are still open have failed."""
        self._wandb.release()
        for runs in self._others:
            runs.close()

    def close(self) -> None:
        """Waits for W&B's server."""
        self.release()
        self._wandb.close()
