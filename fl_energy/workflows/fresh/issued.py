"""Forecast files that were issued, read back to be scored."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from fl_energy.errors import InputError, listing
from fl_energy.workflows.fresh.forecast_files import ENDINGS, holds_json, read_forecast

Forecasts: TypeAlias = str | Path | pd.DataFrame | Sequence[str | Path | pd.DataFrame]

KEYS = ["origin", "time"]
_NEEDED = ["site", *KEYS, "forecast"]
_AS_WRITTEN = "Give files as `fl-energy forecast` wrote them."
_OFFSET = r"(?:Z|[+-]\d\d:?\d\d)$"


def read_issued(sources: Forecasts, method: str | None, zoned: bool, notes: list[str]) -> pd.DataFrame:
    """Of a forecast that is there twice, the one in the later file."""
    tables = []
    for source in [sources] if isinstance(sources, str | Path | pd.DataFrame) else sources:
        if isinstance(source, pd.DataFrame):
            tables.append(_checked(source, "The frame of forecasts", zoned))
            continue
        for file in _files_at(path := Path(source).expanduser()):
            if not file.stat().st_size:
                notes.append(f"{file} is empty.")
                continue
            table, is_json = _read(file), holds_json(file)
            if is_json and path.is_dir() and "forecast" not in table:
                notes.append(f"{file} holds no forecast.")
            else:
                tables.append(_checked(table, str(file), zoned, first_row=1 if is_json else 2))
    if not any(map(len, tables)):
        raise InputError(f"--forecasts holds no forecast. {_AS_WRITTEN}")
    table = pd.concat([one for one in tables if len(one)], ignore_index=True)
    if method:
        named = table.get("method", pd.Series(dtype=str))
        if not (named == method).any():
            raise InputError(
                f"No forecast is by {method!r}. They are by {listing(named.dropna().unique()) or 'no method'}."
            )
        table = table[named == method]
    keys = ["site", *KEYS]
    if differing := int(table.drop_duplicates([*keys, "forecast"]).duplicated(keys).sum()):
        notes.append(
            f"{differing:,} rows were issued again with another value. The last file's count; or give --method."
        )
    return table.drop_duplicates(keys, keep="last").drop(columns=["method", "lead", "actual"], errors="ignore")


def _files_at(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give --forecasts files of forecasts, or a folder of them.")
    if not path.is_dir():
        return [path]
    files = (file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
    return sorted(file for file in files if file.suffix.lower() in ENDINGS)


def _read(file: Path) -> pd.DataFrame:
    try:
        return read_forecast(file)
    except InputError as error:
        raise InputError(f"{error} {_AS_WRITTEN}") from None


def _checked(table: pd.DataFrame, place: str, zoned: bool, first_row: int = 2) -> pd.DataFrame:
    if lacking := [column for column in _NEEDED if column not in table]:
        raise InputError(f"{place} has no column {listing(lacking)}. {_AS_WRITTEN}")
    # With more cells than headings, pandas takes the first ones for an index.
    if table.index.nlevels > 1 or not pd.api.types.is_integer_dtype(table.index):
        raise InputError(f"{place} has rows with more cells than its header. {_AS_WRITTEN}")
    table = table.dropna(how="all")
    numbers = ["forecast", *table.filter(regex=r"^q0\.\d+$")]
    read = {
        column: pd.to_numeric(table[column], errors="coerce").replace([np.inf, -np.inf], np.nan) for column in numbers
    }
    read |= {column: _instants(table[column], zoned) for column in KEYS}
    read["site"] = table["site"].astype(str).where(table["site"].notna())
    for column, values in read.items():
        if (faulty := np.flatnonzero(values.isna())).size:
            expected = f"a time {'with' if zoned else 'without'} an offset" if column in KEYS else "a value"
            row, cell = faulty[0] + first_row, table[column].iloc[faulty[0]]
            raise InputError(f"{place}, row {row}: {column} is {str(cell)!r}, and must be {expected}. {_AS_WRITTEN}")
    # Only a total has one.
    read |= {"bid": pd.to_numeric(table["bid"], errors="coerce")} if "bid" in table else {}
    return table.filter(items=["method", "status"]).assign(**read)


def _instants(column: pd.Series, zoned: bool) -> pd.Series:
    """NaT where a stamp has an offset and the run has none, or the reverse."""
    text = column.astype(str).str.strip()
    times = pd.to_datetime(
        text.where(text.str.contains(_OFFSET) == zoned), format="ISO8601", utc=zoned, errors="coerce"
    )
    return times.dt.as_unit("us")
