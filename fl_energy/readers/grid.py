"""The common table that every format yields."""

from dataclasses import dataclass, field

import pandas as pd

from fl_energy.readers.options import FormatError

# A parsed document takes many times its size in memory.
MAX_DOCUMENT_BYTES = 2**26
MAX_DEPTH = 32
MAX_RECORDS = 2_000_000
REGISTER = "register"
# A format that marks estimated readings has such a column.
QUALITY, ESTIMATED = "quality", "estimated"
_ROWS_OF_READINGS = 20


@dataclass(frozen=True)
class Grid:
    """Text cells, indexed by row number, with any titles and the header still among them."""

    cells: pd.DataFrame
    form: str
    # Whether 1.234 may have a thousands point, as it may not in a comma-separated file or a number cell.
    points_may_group: bool = False
    # By heading, the units of durations that the file stores as counts.
    durations: dict[str, str] = field(default_factory=dict)
    # The format has a column REGISTER that names each row's series.
    has_registers: bool = False
    # The zone of the stamps, where the format fixes it.
    zone: str | None = None
    # The site's own, where the format names it beside stamps in UTC.
    local_zone: str | None = None
    # By heading, where the format has them elsewhere than in the header.
    units: dict[str, str] = field(default_factory=dict)
    # Of nested fields: the whole heading by its last part.
    aliases: dict[str, str] = field(default_factory=dict)


def as_cells(rows: list[list[str]]) -> pd.DataFrame:
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], range(1, len(rows) + 1), dtype=str)


def largest_tables(rows: dict[str, int]) -> list[str]:
    """A table with few rows, beside one with more, is a cover, a legend or a summary."""
    enough = min(max(rows.values(), default=0), _ROWS_OF_READINGS)
    return [name for name, count in rows.items() if count >= enough]


def check_document_size(content: bytes, form: str, records: int) -> None:
    """`records` may be a rough count, taken before anything is parsed."""
    if len(content) > MAX_DOCUMENT_BYTES or records > MAX_RECORDS:
        raise FormatError(
            f"the file holds over {MAX_DOCUMENT_BYTES // 2**20} MiB or {MAX_RECORDS:,} records, the limit for {form}. "
            "Export shorter periods into one folder."
        )


def too_deep(form: str) -> FormatError:
    return FormatError(f"this is {form} nested over {MAX_DEPTH} deep, the limit. Export the readings as CSV.")
