"""A run folder, opened for reading. docs/run-folder.md describes its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Experiment
from fl_energy.errors import InputError
from fl_energy.runs.csv_files import read_csv
from fl_energy.runs.record import RECORD, FinishedMethod, RunRecord

METRICS = "metrics.csv"
HISTORY = "history.csv"
PREDICTIONS = "predictions.parquet"
SUMMED = "summed.parquet"
REPORT = "report.html"

_SUMMARY_METRICS = ["nrmse", "nmae", "r2", "skill", "nquantile_loss", "nwidth", "coverage"]
_SUMMARY_FACTS = ["validation_nrmse", "rounds", "seconds", "seconds_per_prediction", "bytes_up", "bytes_down"]


@dataclass(frozen=True, repr=False)
class Run:
    path: Path
    stored: RunRecord

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r}, {self.status})"

    @property
    def record(self) -> dict[str, Any]:
        return self.stored.as_json()

    @property
    def status(self) -> str:
        return self.stored.status

    @property
    def config(self) -> Experiment:
        return self.stored.config

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """The finished methods' entries in run.json, by label."""
        return {label: entry.as_json() for label, entry in self.stored.finished.items()}

    @property
    def best_method(self) -> str:
        """Chosen on the validation period, so that its test score stays a fair estimate."""
        methods = self._require_methods()
        return self.adapted_method or min(methods, key=lambda label: methods[label].validation_nrmse)

    @property
    def adapted_method(self) -> str | None:
        """Of a joined run. It is the default whatever its score: a newcomer's few days would pick by luck."""
        return next((label for label, entry in self.stored.finished.items() if entry.scheme == "join"), None)

    @property
    def metrics(self) -> pd.DataFrame:
        return self._rows_of_finished_methods(METRICS)

    @property
    def history(self) -> pd.DataFrame:
        return self._rows_of_finished_methods(HISTORY)

    def predictions(self, method: str | None = None, site: str | None = None) -> pd.DataFrame:
        wanted = [(column, "==", name) for column, name in (("method", method), ("site", site)) if name is not None]
        if keeps_no_predictions(self):
            raise InputError(f"The sites of {self.path} keep their predictions on their own machines.")
        if not (self.path / PREDICTIONS).exists():
            raise InputError(f"{self.path} has no {PREDICTIONS} yet. Finish the run with --resume.")
        return pd.read_parquet(self.path / PREDICTIONS, filters=wanted or None)

    def summary(self) -> pd.DataFrame:
        """A row per method, lowest test nRMSE first. Scores are means over sites and leads."""
        scores = (
            comparable_metrics(self).set_index("method").filter(_SUMMARY_METRICS).groupby(level=0, sort=False).mean()
        )
        facts = pd.DataFrame(list(self.methods.values()), index=list(self.methods))[_SUMMARY_FACTS]
        return scores.join(facts).sort_values("nrmse", kind="stable")

    def _require_methods(self) -> dict[str, FinishedMethod]:
        if not self.stored.finished:
            raise InputError(f"No method of {self.path} has finished. Finish the run with --resume.")
        return self.stored.finished

    def _rows_of_finished_methods(self, file: str) -> pd.DataFrame:
        labels = list(self._require_methods())
        table = read_csv(self.path / file)
        return table[table["method"].isin(labels)].reset_index(drop=True)


def comparable_metrics(run: Run) -> pd.DataFrame:
    """Without the sites that were gone when some method was scored."""
    metrics = run.metrics
    return metrics[metrics.groupby("site")["method"].transform("nunique") == len(run.stored.finished)]


def keeps_no_predictions(run: Run) -> bool:
    return not run.stored.local_sites


def open_run(path: str | Path) -> Run:
    folder = Path(path).expanduser()
    if not (folder / RECORD).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {RECORD}. Give the folder that a run wrote.")
    return Run(folder, RunRecord.load(folder / RECORD))
