"""A CSV file as text cells that remember their row numbers."""

from pathlib import Path

import pandas as pd

from fl_energy.errors import InputError


def read_cells(path: Path) -> pd.DataFrame:
    """Trimmed text under the header's names, indexed by row number in the file."""
    try:
        cells = pd.read_csv(path, header=None, dtype=str, na_filter=False, skip_blank_lines=False)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from None
    except ValueError as error:
        raise InputError(f"{path} cannot be read ({str(error).strip()}). Save it as UTF-8 CSV.") from None
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    cells.index += 1
    cells = cells[(cells != "").any(axis=1)]
    if len(cells) < 2:
        raise InputError(f"{path} has no rows under its header. Check the file.")
    names = cells.iloc[0]
    if names.duplicated().any():
        raise InputError(f"{path}: two columns are named {names[names.duplicated()].iloc[0]!r}. Rename one.")
    return cells.iloc[1:].set_axis(list(names), axis=1)
