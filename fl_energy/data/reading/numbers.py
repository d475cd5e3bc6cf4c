"""Text cells as numbers."""

import numpy as np
import pandas as pd

MISSING_MARKS = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"})


def parse_numbers(cells: pd.Series) -> tuple[np.ndarray, str | None]:
    """The values, NaN where there is none, and a complaint about the first cell that is no number."""
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, copy=True)
    values[np.isinf(values)] = np.nan
    unread = cells[np.isnan(values)]
    unread = unread[~unread.str.lower().isin(MISSING_MARKS)]
    if unread.empty:
        return values, None
    return (values, f"row {unread.index[0]}: {unread.iloc[0]!r} is not a number. Correct it, or empty the cell.")
