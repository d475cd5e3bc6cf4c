"""Writes the run folder as the run goes."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fl_energy.config.experiment import Method
from fl_energy.forecasting.totals import clash_of_units, total_of
from fl_energy.runs.csv_files import append_row, write_csv
from fl_energy.runs.observer import MethodResult, Observer, RoundRecord, Scores, Survey, TotalResult
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RECORD, FailedMethod, FinishedMethod, RunRecord, Status
from fl_energy.runs.run_tables import (
    HISTORY,
    METRICS,
    SITE_METRICS,
    TOTAL_METRICS,
    in_row_groups,
    predictions_in,
    read_table,
    write_parquet,
)
from fl_energy.runs.stored_run import PREDICTIONS, SUMMED, StoredRun
from fl_energy.storage import replacing

_OF_A_ROUND = [field.name for field in fields(RoundRecord) if field.name != "logged"]
_OF_A_TOTAL = ["method", "origin", "time", "lead", "actual", "forecast"]


class Recorder(Observer):
    """run.json is written last each time: a method is finished only once it says so."""

    def __init__(self, folder: Path, record: RunRecord) -> None:
        self.record = record
        self.paths = RunPaths(folder)
        self._of_the_total = pd.DataFrame()
        # Of the method at hand: its rounds, and the columns of history.csv once that has them.
        self._rounds: list[RoundRecord] = []
        self._columns: list[str] = []

    @property
    def run(self) -> StoredRun:
        return StoredRun(self.paths.root, self.record)

    def on_survey(self, survey: Survey) -> None:
        self._save(
            status="running",
            error=None,
            layout=survey.layout,
            schedule=survey.schedule,
            sites=survey.sites,
            warnings=survey.warnings,
            **({"young": survey.young} if survey.young else {}),
        )

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        self._rounds, self._columns = list(history), []

    def on_round(self, method: Method, record: RoundRecord) -> None:
        self._rounds.append(record)
        row = {"method": method.label} | record.values()
        if row.keys() <= {*self._columns}:
            append_row(self.paths.root / HISTORY, [row.get(name, math.nan) for name in self._columns])
        else:
            self._columns = self._put_history(method.label, self._rounds)

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        self._put_history(method.label, result.history)
        self.on_rescored(method.label, result.scores)
        facts: dict[str, Any] = result.summary() | result.details | {"diagnostics": result.scores.diagnostics}
        facts |= {"update": result.scores.update} if result.scores.update else {}
        self._note(method, FinishedMethod(model=method.model, scheme=method.scheme, status="complete", **facts))

    def on_rescored(self, label: str, scores: Scores) -> None:
        self._put(METRICS, label, pd.DataFrame(scores.metrics))
        self._put(SITE_METRICS, label, pd.DataFrame(scores.site_metrics))

    def on_total(self, result: TotalResult) -> None:
        write_parquet(self.paths.total_sums, result.sums)
        write_csv(self.paths.root / TOTAL_METRICS, result.scores)
        by_lead = [self.run.lead_scores, *[result.by_lead] * bool(len(result.by_lead))]
        write_csv(self.paths.root / METRICS, pd.concat(by_lead))
        self._of_the_total = result.predictions
        self._save(warnings=self.record.warnings + result.warnings)

    def on_method_failed(self, method: Method, reason: str, spent: dict[str, Any]) -> None:
        self._note(
            method, FailedMethod(model=method.model, scheme=method.scheme, status="failed", error=reason, **spent)
        )

    def gather_predictions(self) -> None:
        """By method and site, and never all in memory."""
        sites = self.record.sites
        parts = {
            label: [part for site in sites if (part := self.paths.site_predictions(label, site)).exists()]
            for label in self.record.finished
        }
        first = next((part for files in parts.values() for part in files), None)
        totals, sums = self._of_the_total, []
        if first is None and totals.empty:
            return
        schema = (
            next(predictions_in(first))[-1] if first else pa.Table.from_pandas(totals, preserve_index=False)
        ).schema
        lacks_bid = "bid" in totals and "bid" not in schema.names
        schema = schema.append(pa.field("bid", pa.float64())).remove_metadata() if lacks_bid else schema
        with (
            replacing(self.run.path / PREDICTIONS) as scratch,
            pq.ParquetWriter(scratch, schema, compression="zstd") as writer,
        ):

            def copied(files: list[Path]) -> Iterator[pd.DataFrame]:
                for rows in in_row_groups(files):
                    writer.write_table(
                        rows.append_column("bid", pa.nulls(len(rows), pa.float64())) if lacks_bid else rows
                    )
                    yield rows.select(_OF_A_TOTAL[1:]).to_pandas(use_threads=False)

            for label, files in ((label, files) for label, files in parts.items() if files):
                total = total_of(copied(files), ["time", "lead"], ["actual", "forecast"], len(sites))
                sums += [total.assign(method=label)[_OF_A_TOTAL]] * (len(sites) > 1 and not clash_of_units(sites))
            for _, rows in totals.groupby(["method", "site"], sort=False) if len(totals) else ():
                writer.write_table(pa.Table.from_pandas(rows, schema, preserve_index=False))
        if any(map(len, sums)):
            write_parquet(self.run.path / SUMMED, pd.concat(sums))

    def close(self, status: Status, error: str | None = None) -> None:
        # Before the survey there is nothing to resume, and so no run folder.
        if self.record.sites or self.record.young:
            self._save(status=status, error=error)
        if status == "complete":
            shutil.rmtree(self.paths.all_checkpoints, ignore_errors=True)

    def _put_history(self, label: str, rounds: list[RoundRecord]) -> list[str]:
        rows = pd.DataFrame([one.values() for one in rounds]) if rounds else pd.DataFrame(columns=_OF_A_ROUND)
        return self._put(HISTORY, label, rows)

    def _put(self, name: str, label: str, rows: pd.DataFrame) -> list[str]:
        """In place of any that the method has: a shared model's come again after a resume. Returns the columns."""
        file, labels = self.paths.root / name, [*self.record.finished, label]
        rows.insert(0, "method", label)
        others = set(labels) - {label}
        before = (
            read_table(file, others, growing=name == HISTORY) if self.record.finished and file.exists() else rows[:0]
        )
        table = pd.concat([one for one in (before, rows) if len(one)] or [rows])
        write_csv(file, table.sort_values("method", key=lambda names: names.map(labels.index), kind="stable"))
        return list(table.columns)

    def _note(self, method: Method, entry: FinishedMethod | FailedMethod) -> None:
        self._save(methods=self.record.methods | {method.label: entry})

    def _save(self, **changes: Any) -> None:
        self.record = self.record.but(**changes)
        self.record.save(self.paths.root / RECORD)
