"""Parquet files of a run, which name themselves when they are damaged."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fl_energy.storage import explaining_damage


def read_parquet(path: Path, filters: list[Any] | None = None) -> pd.DataFrame:
    with explaining_damage(path, OSError, pa.ArrowException):
        return pd.read_parquet(path, filters=filters)


def predictions_in(path: Path) -> Iterator[tuple[str, str, pa.Table]]:
    """The method, the site and their rows, in turn, so that they need not all be in memory."""
    with explaining_damage(path, OSError, pa.ArrowException), pq.ParquetFile(path) as stored:
        groups = (stored.read_row_group(index, use_threads=False) for index in range(stored.num_row_groups))
        for (label, site), parts in groupby(groups, lambda rows: (rows["method"][0].as_py(), rows["site"][0].as_py())):
            yield label, site, pa.concat_tables(parts)
