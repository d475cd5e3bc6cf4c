"""A grid's folder, opened for reading. Each of its points looks like a run of all methods."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.errors import InputError
from fl_energy.runs.record import RECORD, Entry, RunRecord, WithSettings
from fl_energy.runs.seed_scores import scores_by_seed, summary_over_seeds
from fl_energy.runs.stored_run import Point, StoredRun, described

GRID_RECORD = "grid.json"
CELLS = "cells"


class PointRecord(Entry, WithSettings):
    # By key.
    values: dict[str, Any]
    # By seed: the folders of its cells, that of the baselines first.
    cells: dict[int, list[str]] = {}


class GridRecord(RunRecord):
    """As the latest command asked for it. Cells of earlier commands stay on disk."""

    points: list[PointRecord]
    # By cell.
    failed: dict[str, str] = {}


@dataclass(frozen=True, repr=False)
class JoinedCells(StoredRun):
    cells: list[StoredRun]

    @property
    def metrics(self) -> pd.DataFrame:
        return self._joined(lambda cell: cell.metrics)

    @property
    def total(self) -> pd.DataFrame:
        return self._joined(lambda cell: cell.total)

    @cached_property
    def _site_metrics(self) -> pd.DataFrame:
        return self._joined(lambda cell: cell._site_metrics)

    @property
    def history(self) -> pd.DataFrame:
        return self._joined(lambda cell: cell.history)

    @property
    def prediction_files(self) -> list[Path]:
        return [file for cell in self.cells for file in cell.prediction_files]

    def predictions(self, method: str | None = None, site: str | None = None) -> pd.DataFrame:
        return self._joined(lambda cell: cell.predictions(method, site))

    def _joined(self, table: Callable[[StoredRun], pd.DataFrame]) -> pd.DataFrame:
        tables = list(map(table, self.cells))
        return pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)


@dataclass(frozen=True, repr=False)
class StoredGrid(StoredRun):
    stored: GridRecord

    @property
    def keys(self) -> list[str]:
        return list(self.stored.points[0].values)

    @cached_property
    def points(self) -> list[Point]:
        """With the cells that have finished."""
        found = []
        for point, values in zip(self.stored.points, self._values, strict=True):
            runs = []
            for seed, (baselines, *others) in point.cells.items():
                if base := self._finished.get(baselines):
                    cells = [base, *filter(None, map(self._finished.get, others))]
                    methods = {label: entry for cell in cells for label, entry in cell.stored.finished.items()}
                    record = base.stored.but(config=point.config.but(seed=seed, seeds=None), methods=methods, cell=None)
                    runs.append(JoinedCells(self.path, record, cells))
            found += [Point(values, [*runs])] * bool(runs)
        if not found:
            raise InputError(f"No cell of {self.path} has finished. Finish it with `fl-energy run --resume`.")
        return found

    def idle_keys(self, label: str) -> set[str]:
        def own_cells(point: PointRecord) -> frozenset[str]:
            names = (name for names in point.cells.values() for name in names if name in self._finished)
            return frozenset(name for name in names if label in self._finished[name].stored.finished)

        cells = [(point.values, own) for point in self.stored.points if (own := own_cells(point))]

        def is_idle(key: str) -> bool:
            """Points that differ in it alone have the same cells, and there are such points."""
            others = [(repr(values | {key: None}), own) for values, own in cells]
            return len(cells) > len({*others}) == len(dict(others))

        return set(filter(is_idle, self.keys))

    def summary(self) -> pd.DataFrame:
        """A row per method and point, lowest test nRMSE first. Scores are means over sites, and then over seeds."""
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        tables = [
            point.with_keys(described(summary_over_seeds(scores_by_seed(point.runs)), point.runs[0]))
            for point in self.points
        ]
        return pd.concat(tables).sort_values("nrmse", kind="stable")

    @property
    def cells(self) -> pd.DataFrame:
        """A row per point, seed and cell."""
        rows = [
            values
            | {"seed": seed, "folder": f"{CELLS}/{name}"}
            | {"status": "complete" if name in self._finished else "failed" if name in self.stored.failed else "to do"}
            | {"error": self.stored.failed.get(name, "")}
            for point, values in zip(self.stored.points, self._values, strict=True)
            for seed, names in point.cells.items()
            for name in names
        ]
        return pd.DataFrame(rows)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(one for cell in self._finished.values() for one in cell.stored.warnings))

    @cached_property
    def _finished(self) -> dict[str, StoredRun]:
        names = {name for point in self.stored.points for names in point.cells.values() for name in names}
        folders = (self.path / CELLS / name for name in sorted(names))
        runs = (StoredRun(one, RunRecord.load(one / RECORD)) for one in folders if (one / RECORD).exists())
        return {run.path.name: run for run in runs if run.status == "complete"}

    @cached_property
    def _values(self) -> list[dict[str, Any]]:
        """As a table's cells. A key has numbers, or switches, or else text."""
        columns = {key: [point.values[key] for point in self.stored.points] for key in self.keys}
        for key, values in columns.items():
            kinds = set(map(type, values))
            if kinds <= {int, float, type(None)}:
                columns[key] = [float("nan") if one is None else one for one in values]
            elif kinds != {bool}:
                columns[key] = list(map(in_words, values))
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def short_names(keys: Collection[str]) -> dict[str, str]:
    """Each key's last word, unless two share it."""
    ends = [key.rpartition(".")[2] for key in keys]
    return {key: end if ends.count(end) == 1 else key for key, end in zip(keys, ends, strict=True)}


def in_words(value: Any) -> str:
    """As `--grid` takes it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")
