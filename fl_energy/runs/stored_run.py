"""A run folder, opened for reading. docs/run-folder.md describes its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Experiment
from fl_energy.errors import InputError, suggestion
from fl_energy.runs.csv_files import read_csv
from fl_energy.runs.record import FinishedMethod, RunRecord

METRICS = "metrics.csv"
HISTORY = "history.csv"
PREDICTIONS = "predictions.parquet"
SUMMED = "summed.parquet"
REPORT = "report.html"

_SUMMARY_METRICS = ["nrmse", "nmae", "r2", "skill", "nquantile_loss", "ncrps", "nwidth", "coverage"]
_SUMMARY_FACTS = ["validation_nrmse", "rounds", "seconds", "seconds_per_prediction", "bytes_up", "bytes_down"]


@dataclass(frozen=True, repr=False)
class StoredRun:
    path: Path
    stored: RunRecord

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r}, {self.status})"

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
        return (
            self.inherited_method
            or self.adapted_method
            or min(methods, key=lambda label: methods[label].validation_nrmse)
        )

    @property
    def inherited_method(self) -> str | None:
        """Of an update, which validates on too few days to choose again."""
        default = self.stored.updated.default if self.stored.updated else None
        return default if default in self.stored.finished else None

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
        self.require_predictions()
        return pd.read_parquet(self.path / PREDICTIONS, filters=wanted or None)

    def summary(self) -> pd.DataFrame:
        """A row per method, lowest test nRMSE first. Scores are means over sites and leads."""
        return self.every_score().filter(_SUMMARY_METRICS + _SUMMARY_FACTS).sort_values("nrmse", kind="stable")

    def every_score(self) -> pd.DataFrame:
        metrics = comparable_metrics(self).drop(columns=["site", "lead", "n"])
        entries = self.methods
        facts = pd.DataFrame(list(entries.values()), index=list(entries))[_SUMMARY_FACTS]
        return metrics.groupby("method", sort=False).mean().join(facts)

    def require_predictions(self) -> None:
        if keeps_no_predictions(self):
            raise InputError(f"The sites of {self.path} keep their predictions on their own machines.")
        self.require_concluded()

    def require_concluded(self) -> None:
        if not ((self.path / PREDICTIONS).exists() or keeps_no_predictions(self)):
            raise InputError(f"{self.path} has no {PREDICTIONS} yet. Finish the run with --resume.")

    def require_method(self, label: str) -> None:
        if label not in self._require_methods():
            raise InputError(f"{self.path} has no finished method {label!r}. {suggestion(label, self.stored.finished)}")

    def require_site(self, name: str) -> None:
        if name not in self.stored.sites:
            raise InputError(f"{self.path} has no site {name!r}. {suggestion(str(name), self.stored.sites)}")
        if self.stored.sites[name].remote:
            raise InputError(f"Site {name!r} keeps its readings, models and predictions on its own machine.")

    def data_path(self) -> Path | None:
        """Simulated data and frames lie within the run folder, or beside a seed's, and move with it."""
        path, then, now = self.config.data.path, self.config.out, self.path.resolve()
        if then and self.stored.group:
            then, now = then.parent, now.parent
        return now / path.relative_to(then) if path and then and path.is_relative_to(then) else path

    def _require_methods(self) -> dict[str, FinishedMethod]:
        if not self.stored.finished:
            raise InputError(f"No method of {self.path} has finished. Finish the run with --resume.")
        return self.stored.finished

    def _rows_of_finished_methods(self, file: str) -> pd.DataFrame:
        labels = list(self._require_methods())
        table = read_csv(self.path / file)
        return table[table["method"].isin(labels)].reset_index(drop=True)


def comparable_metrics(run: StoredRun) -> pd.DataFrame:
    """Without the sites that were gone when some method was scored."""
    metrics = run.metrics
    return metrics[metrics.groupby("site")["method"].transform("nunique") == len(run.stored.finished)]


def keeps_no_predictions(run: StoredRun) -> bool:
    return not run.stored.local_sites


def scored_on_the_same_rows(runs: Sequence[StoredRun]) -> bool:
    """Persistence depends on the scored rows alone, so it differs exactly where they do."""
    first, *others = (
        run.metrics.query("method == 'persistence'")[["site", "lead", "n", "nrmse"]].drop_duplicates(ignore_index=True)
        for run in runs
    )
    return all(other.equals(first) for other in others)
