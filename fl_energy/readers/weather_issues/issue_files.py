"""A folder with a file for each issue of a forecast, as one table."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.errors import InputError
from fl_energy.readers.files import check_cells, explained
from fl_energy.readers.options import ReadOptions
from fl_energy.readers.table import Table, in_time_order

_TIME_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)"
    r"(?:[-T_ ]?([012]\d)(?:[-_.:h]?([0-5]\d)(?:[-_.:]?[0-5]\d)?)?(z|[-_ ]?utc)?)?(?!\d)",
    re.IGNORECASE,
)


def name_without_time(name: str) -> str | None:
    """None if it has none."""
    rest, found = _TIME_IN_NAME.subn("", name, count=1)
    return rest.strip("-_. ") if found else None


def as_one_archive(folder: Path, tables: list[Table], options: ReadOptions) -> Table:
    """A file that does not say when it was issued goes by the time in its name."""
    first = tables[0]
    if len({name_without_time(table.path.name) for table in tables if table.issued is None}) > 1:
        raise InputError(f"{folder} has files whose names differ in more than a time. Give each place a folder.")
    if len({table.values.index.tz is None for table in tables}) > 1:
        raise InputError(f"Some files in {folder} state a time zone and others do not. Give {options.zone_flag}.")
    units = {name: unit.symbol if (unit := first.unit_of(name)) else None for name in first.values}
    tables = [table.in_units(units) for table in tables]
    issued = [_issued_by_name(table, options) if table.issued is None else table.issued for table in tables]
    with explained(folder):
        check_cells(sum(len(table.values) for table in tables), len(first.values.columns))
        values = pd.concat([table.values for table in tables])
        pairs = pd.MultiIndex.from_arrays([issued[0].append(issued[1:]), values.index])
        values, rows = in_time_order(values.set_axis(pairs), np.concatenate([table.rows for table in tables]), options)
    if not (values.index.get_level_values(1) > values.index.get_level_values(0)).any():
        raise InputError(
            f"No file in {folder} looks ahead of the time in its name. Join measured weather into one file."
        )
    return replace(
        first,
        path=folder,
        values=values.droplevel(0),
        rows=rows,
        issued=values.index.get_level_values(0),
        complaints={name: f"in {one.path.name}, {text}" for one in tables for name, text in one.complaints.items()},
        has_row={},
        notes=[f"{len(tables)} files of issues", *first.notes],
    )


def _issued_by_name(table: Table, options: ReadOptions) -> pd.DatetimeIndex:
    """A day without a time counts from its end, so that no file is seen before it came."""
    found = _TIME_IN_NAME.search(table.path.name)
    try:
        year, month, day, hour, minute, in_utc = found.groups() if found else ()
        issued = pd.Timestamp(f"{year}-{month}-{day} {hour or 23}:{minute or ('00' if hour else 59)}").as_unit("us")
    except ValueError:
        raise InputError(
            f"{table.path} does not say when it was issued. Give it an `issued` column, or a name with that time, such "
            "as 2024-01-31T0600Z.csv."
        ) from None
    if table.values.index.tz is not None:
        zone = "UTC" if in_utc else options.timezone or "UTC"
        issued = issued.tz_localize(zone, ambiguous=False, nonexistent="shift_forward").tz_convert("UTC")
    return pd.DatetimeIndex([issued]).repeat(len(table.values))
