"""Writes the run folder as the run goes."""

import platform
import shutil
import uuid
from dataclasses import asdict, fields
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from fl_energy.config.experiment import Experiment, Method
from fl_energy.evaluation.summed import SummedForecast
from fl_energy.runs.csv_files import write_csv
from fl_energy.runs.observer import MethodResult, Observer, RoundRecord, Survey
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_run import HISTORY, METRICS, PREDICTIONS, RECORD, SUMMED, Run
from fl_energy.storage import replacing, write_json

_PACKAGES = ("fl-energy", "flwr", "ray", "torch", "pytorch-lightning", "numpy", "pandas", "pvlib", "wandb")


def new_record(experiment: Experiment) -> dict[str, Any]:
    return {
        "id": uuid.uuid4().hex[:8],
        "status": "running",
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "config": experiment.model_dump(mode="json"),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "sites": {},
        "methods": {},
    }


class Recorder(Observer):
    """run.json is written last each time: a method is finished only once it says so."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.run = Run(folder, record)
        self._paths = RunPaths(folder)

    def on_survey(self, survey: Survey) -> None:
        self._save(
            status="running",
            error=None,
            layout=survey.layout.model_dump(),
            sites=survey.sites,
            warnings=survey.warnings,
        )

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        metrics = pd.DataFrame(result.scores.metrics)
        history = pd.DataFrame(map(asdict, result.history), columns=[field.name for field in fields(RoundRecord)])
        earlier = (self.run.metrics, self.run.history) if self.run.methods else (pd.DataFrame(), pd.DataFrame())
        for file, before, rows in zip((METRICS, HISTORY), earlier, (metrics, history), strict=True):
            rows.insert(0, "method", method.label)
            # A shared model that is scored beside personal ones comes again after a resume.
            before = before[before["method"] != method.label] if len(before) else before
            write_csv(self.run.path / file, pd.concat([table for table in (before, rows) if len(table)] or [rows]))
        self._note(
            method,
            {"status": "complete"} | result.summary() | result.details | {"diagnostics": result.scores.diagnostics},
        )

    def on_method_failed(self, method: Method, reason: str) -> None:
        self._note(method, {"status": "failed", "error": reason})

    def failures(self) -> list[str]:
        return [entry["error"] for entry in self.run.record["methods"].values() if entry["status"] == "failed"]

    def gather_predictions(self) -> None:
        """A row group per method and site, so that neither writing nor reading needs them all in memory."""
        sites = self.run.record["sites"]
        parts = {
            label: [part for site in sites if (part := self._paths.site_predictions(label, site)).exists()]
            for label in self.run.methods
        }
        first = next((part for files in parts.values() for part in files), None)
        if first is None:
            return
        sums = []
        with (
            replacing(self.run.path / PREDICTIONS) as scratch,
            pq.ParquetWriter(scratch, pq.read_schema(first), compression="zstd") as writer,
        ):
            for files in parts.values():
                summed = SummedForecast()
                for file in files:
                    with pq.ParquetFile(file) as part:
                        rows = part.read(use_threads=False)
                    writer.write_table(rows)
                    summed.add(rows.to_pandas(use_threads=False))
                sums += [summed.table()] if len(files) == len(sites) > 1 else []
        if any(map(len, sums)):
            with replacing(self.run.path / SUMMED) as scratch:
                pd.concat(sums).to_parquet(scratch, index=False)

    def close(self, status: str, error: str | None = None) -> None:
        # Before the survey there is nothing to resume, and so no run folder.
        if self.run.record["sites"]:
            self._save(status=status, error=error)
        if status == "complete":
            shutil.rmtree(self._paths.prediction_parts, ignore_errors=True)

    def _note(self, method: Method, entry: dict[str, Any]) -> None:
        self.run.record["methods"][method.label] = {"model": method.model, "scheme": method.scheme} | entry
        self._save()

    def _save(self, **changes: Any) -> None:
        self.run.record.update(changes)
        write_json(self.run.path / RECORD, self.run.record)
