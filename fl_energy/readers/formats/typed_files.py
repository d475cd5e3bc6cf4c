"""Workbooks and Parquet as text cells, so that one reader serves every format."""

import io
import re
import zipfile
from datetime import datetime, time, timedelta
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from python_calamine import CalamineError, CalamineWorkbook

from fl_energy.errors import listing
from fl_energy.readers.files import check_cells
from fl_energy.readers.grid import Grid, as_cells, largest_tables
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.vocabulary import NUMBER, looks_like


def read_parquet(content: bytes) -> Grid:
    try:
        stored = pq.ParquetFile(pa.BufferReader(content))
        check_cells(stored.metadata.num_rows, stored.metadata.num_columns)
        table = stored.read()
    except (pa.ArrowException, OSError) as error:
        raise FormatError(f"the Parquet file is damaged ({error}). Export it again.") from None
    return grid_of_columns(table)


def grid_of_columns(table: pa.Table) -> Grid:
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_row_label = name.startswith("__index_level_") and not pa.types.is_temporal(column.type)
        if not is_row_label and not pa.types.is_nested(column.type):
            heading = pd.Series(["time" if name.startswith("__index_level_") else name.strip()], dtype=str)
            columns.append(pd.concat([heading, as_text(column)], ignore_index=True))
    cells = pd.DataFrame(dict(enumerate(columns)))
    cells.index += 1
    durations = {one.name.strip(): one.type.unit for one in table.schema if pa.types.is_duration(one.type)}
    return Grid(cells, "Parquet", durations=durations)


def as_text(column: pa.ChunkedArray | pa.Array) -> pd.Series:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        # Arrow writes stamps with a zone more slowly.
        return (text := as_text(column.cast(pa.timestamp(column.type.unit)))).where(text == "", text + "Z")
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    try:
        return pc.utf8_trim_whitespace(column.cast(pa.large_string())).fill_null("").to_pandas()
    except pa.ArrowException:
        return pd.Series("", index=range(len(column)), dtype=str)


def read_workbook(content: bytes, options: ReadOptions) -> Grid:
    """The sheet with the readings."""
    wanted = options.format.sheet
    try:
        _check_extent(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [name for name in book.sheet_names if wanted is None or name.casefold() == wanted.casefold()]
        sheets = {name: _cells(book.get_sheet_by_name(name).to_python(skip_empty_area=False)) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise FormatError(f"the workbook cannot be opened ({error}). Save it again, without a password.") from None
    likely = largest_tables({name: _rows_with_numbers(cells) for name, cells in sheets.items()})
    if len(likely) != 1:
        cause = "several sheets hold numbers" if likely else f"there is no sheet {wanted!r}"
        raise FormatError(f"{cause}. Set {options.key('sheet')} to one of {listing(likely or book.sheet_names)}.")
    return Grid(sheets[likely[0]], f"workbook, sheet {likely[0]!r}")


def _check_extent(content: bytes) -> None:
    """A stray cell in a far corner would have the whole rectangle allocated."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(corner[1][::-1]))
                check_cells(int(corner[2]), columns)


def _rows_with_numbers(cells: pd.DataFrame) -> int:
    return max((int(looks_like(column, NUMBER).sum()) for _, column in cells.items()), default=0)


def _cells(rows: list[list[Any]]) -> pd.DataFrame:
    return as_cells([[_cell_text(cell) for cell in row] for row in rows])


def _cell_text(cell: Any) -> str:
    # Spreadsheets keep times as fractions of a day, which miss the second by a little.
    half_second = timedelta(milliseconds=500)
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime):
        return (cell + half_second).isoformat(" ", "seconds")
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell).strip()
