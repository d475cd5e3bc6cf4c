"""An experiment in Weights & Biases: a run per method."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Experiment, Method
from fl_energy.runs.observer import MethodResult, Observer, RoundRecord
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RunRecord
from fl_energy.tracking.wandb_runs import WandbRuns


def tracked_config(experiment: Experiment, method: Method) -> dict[str, Any]:
    """All settings but the paths."""
    shared = experiment.preparation().model_dump(mode="json") | experiment.model_dump(include={"seed", "runtime"})
    return shared | method.model_dump(mode="json")


class WandbTracker(Observer):
    def __init__(self, record: RunRecord, folder: Path) -> None:
        self._experiment = experiment = record.config
        self._paths = RunPaths(folder)
        self._runs = WandbRuns(experiment.tracking, folder, str(experiment.name), record.id, record.group)

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        self._runs.open(method.label, method.scheme or "baseline", tracked_config(self._experiment, method))
        for record in history:
            self.on_round(method, record)

    def on_round(self, method: Method, record: RoundRecord) -> None:
        self._runs.log(method.label, record.round, asdict(record))

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        means = pd.DataFrame(result.scores.site_metrics).drop(columns=["site", "n"]).mean()
        summary = {f"test/{name}": float(mean) for name, mean in means.items()}
        totals = {f"total/{key}": value for key, value in result.summary().items()}
        files = self._paths.model_folder(method.label).glob("*.*") if method.scheme else ()
        self._runs.finish(method.label, summary | totals, {"sites": pd.DataFrame(result.scores.metrics_as_sent)}, files)

    def on_method_failed(self, method: Method, reason: str, spent: dict[str, Any]) -> None:
        self._runs.fail()

    def release(self) -> None:
        self._runs.release()

    def close(self) -> None:
        self._runs.close()
