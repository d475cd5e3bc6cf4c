"""A file as readings in time order."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config import DateOrder
from fl_energy.data.columns import match_column
from fl_energy.data.reading.cells import read_cells
from fl_energy.data.reading.numbers import parse_numbers
from fl_energy.data.reading.options import ReadOptions, RowError
from fl_energy.data.reading.stamps import parse_stamps
from fl_energy.data.reading.zones import to_instants
from fl_energy.errors import InputError


@dataclass(frozen=True)
class Table:
    """`values` is indexed by unique instants: in UTC where the zone is known, else as written."""

    path: Path
    values: pd.DataFrame
    rows: np.ndarray
    complaints: dict[str, str]
    date_order: DateOrder | None

    def column(self, wanted: str, setting: str) -> pd.Series:
        name = match_column(wanted, list(self.values.columns), self.path, setting)
        if name in self.complaints:
            raise InputError(f"{self.path}, column {name!r}, {self.complaints[name]}")
        return self.values[name]


def read_table(path: Path, options: ReadOptions) -> Table:
    """The first column holds the stamps."""
    cells = read_cells(path)
    parsed = {name: parse_numbers(cells[name]) for name in cells.columns[1:]}
    try:
        stamps = parse_stamps(cells.iloc[:, 0], options)
        columns = {name: values for name, (values, _) in parsed.items()}
        values = pd.DataFrame(columns, index=to_instants(stamps, options))
        values, rows = _in_time_order(values, stamps.rows, options)
    except RowError as error:
        raise InputError(f"{path}, {error}") from None
    complaints = {name: complaint for name, (_, complaint) in parsed.items() if complaint}
    return Table(path, values, rows, complaints, stamps.date_order)


def _in_time_order(values: pd.DataFrame, rows: np.ndarray, options: ReadOptions) -> tuple[pd.DataFrame, np.ndarray]:
    order = np.argsort(values.index.asi8, kind="stable")
    values, rows = values.iloc[order], rows[order]
    repeated = values.index.duplicated()
    again = np.flatnonzero(repeated)
    first, second = values.iloc[again - 1].to_numpy(), values.iloc[again].to_numpy()
    differing = again[~np.isclose(first, second, rtol=0, atol=0, equal_nan=True).all(axis=1)]
    if differing.size:
        cure = "Remove one of them."
        if values.index.tz is None:
            cure = f"If the clocks went back there, give {options.zone_flag}; otherwise remove one of them."
        problem = f"{values.index[differing[0]]} is also on row {rows[differing[0] - 1]}, with other values."
        raise RowError(rows[differing[0]], f"{problem} {cure}")
    return values[~repeated], rows[~repeated]
