"""Parquet files of a run, which name themselves when they are damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fl_energy.errors import InputError


def read_parquet(path: Path, filters: list[Any] | None = None) -> pd.DataFrame:
    with _naming(path):
        return pd.read_parquet(path, filters=filters)


def predictions_in(path: Path) -> Iterator[tuple[str, str, pa.Table]]:
    """The method, the site and their rows, in turn, so that they need not all be in memory."""
    with _naming(path), pq.ParquetFile(path) as stored:
        groups = (stored.read_row_group(index, use_threads=False) for index in range(stored.num_row_groups))
        for (label, site), parts in groupby(groups, lambda rows: (rows["method"][0].as_py(), rows["site"][0].as_py())):
            yield label, site, pa.concat_tables(parts)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        problem = "is missing" if isinstance(error, FileNotFoundError) else f"is damaged ({str(error).strip()})"
        raise InputError(f"{path} {problem}. Restore it, or repeat the run.") from None
