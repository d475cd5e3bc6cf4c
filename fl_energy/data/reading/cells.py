"""Any supported file as a grid of text cells, indexed by row number."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fl_energy.data.reading.decoding import to_utf8
from fl_energy.data.reading.delimited import SEPARATOR_NAMES, read_delimited
from fl_energy.data.reading.files import is_parquet, is_workbook, read_bytes
from fl_energy.data.reading.options import FormatError, ReadOptions
from fl_energy.data.reading.typed_files import read_parquet, read_workbook


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame
    # Whether 1.234 may have a thousands point, as it may not in a comma-separated file or a number cell.
    points_may_group: bool
    form: str
    # By heading, the units of durations that the file stores as counts.
    durations: dict[str, str]


def read_grid(path: Path, options: ReadOptions) -> Grid:
    content = read_bytes(path)
    durations: dict[str, str] = {}
    if is_parquet(content):
        cells, durations = read_parquet(content)
        points_may_group, form = False, "Parquet"
    elif is_workbook(content):
        cells, sheet = read_workbook(content, options)
        points_may_group, form = False, f"workbook, sheet {sheet!r}"
    else:
        content, encoding = to_utf8(content, options)
        cells, separator = read_delimited(content, options)
        points_may_group = separator != ","
        form = f"{encoding} text, separated by {SEPARATOR_NAMES.get(separator, repr(separator))}"
    filled = cells != ""
    if not filled.any(axis=None):
        raise FormatError("the file is empty. Export it again.")
    if not filled.any(axis=1).all():
        cells = cells[filled.any(axis=1)]
    return Grid(cells, points_may_group, form, durations)
