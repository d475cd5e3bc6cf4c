"""A run's tables, which name themselves when they are damaged or cut short."""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fl_energy.errors import broken_file
from fl_energy.runs.csv_files import read_csv
from fl_energy.runs.record import RunRecord
from fl_energy.storage import explaining_damage, replacing

METRICS = "metrics.csv"
SITE_METRICS = "site_metrics.csv"
TOTAL_METRICS = "total.csv"
HISTORY = "history.csv"

_ROWS_OF_A_GROUP = 100_000


def read_table(path: Path, labels: Collection[str], growing: bool = False) -> pd.DataFrame:
    """The rows of these methods. A `growing` file may end within a row of another."""
    table = read_csv(path, whole_lines=growing)
    if "method" not in table:
        raise broken_file(path, "is damaged: it has no column 'method'")
    if not (growing or path.read_bytes().endswith((b"\n", b"\r"))):
        raise broken_file(path, "is damaged: it ends within a line")
    return table[table["method"].isin(labels)].reset_index(drop=True)


def read_scores(path: Path, record: RunRecord, labels: Collection[str]) -> pd.DataFrame:
    """Each method has rows for all sites that it was scored at, and as many as the other methods."""
    table = read_table(path, labels)
    counts = table.groupby(["method", "site"]).size().to_dict() if "site" in table else {}
    for name, site in record.sites.items():
        found = {one: counts.get((one, name), 0) for one in labels if site.client not in record.finished[one].unscored}
        if lacking := [label for label, count in found.items() if count < max(1, *found.values())]:
            raise broken_file(path, f"is damaged: it lacks rows of {lacking[0]} at site {name!r}")
    return table


def read_history(path: Path, record: RunRecord) -> pd.DataFrame:
    table = read_table(path, record.finished, growing=record.status != "complete")
    counts = table["method"].value_counts()
    if lacking := [label for label, entry in record.finished.items() if counts.get(label, 0) < entry.rounds]:
        raise broken_file(path, f"is damaged: it lacks rounds of {lacking[0]}")
    return table


def write_parquet(path: Path, table: pd.DataFrame) -> None:
    with replacing(path) as scratch:
        table.to_parquet(scratch, index=False)


def write_columns(path: Path, columns: dict[str, Any]) -> None:
    """As `write_parquet` for their DataFrame, and several times quicker for a site. A text fills its column."""
    rows, texts = len(columns["time"]), [name for name, one in columns.items() if isinstance(one, str)]
    arrays = {
        name: pa.repeat(pa.scalar(one, pa.large_string()), rows) if name in texts else pa.array(one, from_pandas=True)
        for name, one in columns.items()
    }
    with replacing(path) as scratch:
        pq.write_table(pa.table(arrays), scratch, use_dictionary=texts, write_statistics=False)


def read_parquet(path: Path, filters: list[Any] | None = None) -> pd.DataFrame:
    with explaining_damage(path, OSError, pa.ArrowException):
        return pd.read_parquet(path, filters=filters)


def predictions_in(path: Path) -> Iterator[tuple[str, str, pa.Table]]:
    """The method, the site and their rows, in turn, so that they need not all be in memory."""
    with explaining_damage(path, OSError, pa.ArrowException), pq.ParquetFile(path) as stored:
        groups = (stored.read_row_group(index, use_threads=False) for index in range(stored.num_row_groups))
        pieces = chain.from_iterable(map(_by_method_and_site, groups))
        for (label, site), parts in groupby(pieces, lambda rows: (rows["method"][0].as_py(), rows["site"][0].as_py())):
            yield label, site, pa.concat_tables(parts)


def _by_method_and_site(rows: pa.Table) -> list[pa.Table]:
    differs = (pc.not_equal(rows[name][1:], rows[name][:-1]).to_numpy() for name in ("method", "site"))
    ends = [0, *np.flatnonzero(np.logical_or(*differs)) + 1, len(rows)]
    return [rows[start:stop] for start, stop in pairwise(ends) if stop > start]


def in_row_groups(files: Sequence[Path]) -> Iterator[pa.Table]:
    """Their rows, some files at a time. A row group for each site would make a large fleet's file slow to open."""
    size = max(_ROWS_OF_A_GROUP // max(len(_rows_in(files[0])), 1), 1)
    # The next are read while the caller works on these.
    with ThreadPoolExecutor(1) as reader:
        coming = reader.map(_rows_in, files[:size])
        for start in range(size, len(files) + size, size):
            tables, coming = list(coming), reader.map(_rows_in, files[start : start + size])
            yield pa.concat_tables(tables)


def _rows_in(file: Path) -> pa.Table:
    with explaining_damage(file, OSError, pa.ArrowException), pq.ParquetFile(file) as stored:
        return stored.read(use_threads=False)
