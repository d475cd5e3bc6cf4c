"""CSV in which a name stays a name, in a spreadsheet and when read back."""

from pathlib import Path

import pandas as pd

from fl_energy.errors import InputError
from fl_energy.storage import write_text

_TEXT_COLUMNS = ("method", "site")
# What makes a spreadsheet compute a cell, and the mark that stops it.
_NEEDS_MARK = r"^([=+\-@\t\r'])"


def to_csv_text(table: pd.DataFrame) -> str:
    columns = {
        name: table[name].astype(str).str.replace(_NEEDS_MARK, r"'\1", regex=True)
        for name in _TEXT_COLUMNS
        if name in table
    }
    for name in table.select_dtypes(["datetime", "datetimetz"]):
        columns[name] = table[name].map(pd.Timestamp.isoformat)
    return table.assign(**columns).to_csv(index=False, lineterminator="\n")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, to_csv_text(table))


def read_csv(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it, or repeat the run.") from None
    return table.assign(**{name: table[name].str.removeprefix("'") for name in _TEXT_COLUMNS if name in table})
