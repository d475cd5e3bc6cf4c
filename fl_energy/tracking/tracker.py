"""An experiment in its loggers: a run per method."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Experiment, Method
from fl_energy.runs.observer import MethodResult, Observer, RoundRecord
from fl_energy.runs.paths import RunPaths
from fl_energy.tracking.forecast_picture import forecast_picture
from fl_energy.tracking.trackers import Outcome, Trackers


def tracked_config(experiment: Experiment, method: Method) -> dict[str, Any]:
    """All settings but the paths."""
    shared = experiment.preparation().model_dump(mode="json") | experiment.model_dump(include={"seed", "runtime"})
    return shared | method.model_dump(mode="json")


class MethodTracker(Observer):
    def __init__(self, trackers: Trackers, experiment: Experiment, folder: Path, suffix: str = "") -> None:
        """`suffix` tells its runs from others of the same methods in these trackers."""
        self._trackers, self._experiment, self._paths, self._suffix = trackers, experiment, RunPaths(folder), suffix

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        config = tracked_config(self._experiment, method)
        self._trackers.open(method.label + self._suffix, method.scheme or "baseline", config)
        for record in history:
            self.on_round(method, record)

    def on_round(self, method: Method, record: RoundRecord) -> None:
        self._trackers.log(method.label + self._suffix, record.round, record.values(of_clients=True))

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        by_site = pd.DataFrame(result.scores.site_metrics).set_index("site")
        summary = {f"test/{name}": float(mean) for name, mean in by_site.drop(columns="n").mean().items()}
        outcome = Outcome(
            summary | {f"total/{key}": value for key, value in result.summary().items()},
            tables={"sites": pd.DataFrame(result.scores.metrics_as_sent)},
            model_files=self._paths.model_folder(method.label).glob("*.*") if method.scheme else (),
            picture=partial(forecast_picture, self._paths, method.label, list(by_site.index))
            if method.scheme
            else None,
        )
        self._trackers.finish(method.label + self._suffix, outcome)

    def on_method_failed(self, method: Method, reason: str, spent: dict[str, Any]) -> None:
        self._trackers.finish(method.label + self._suffix, Outcome({}, failed=True))
