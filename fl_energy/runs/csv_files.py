"""CSV in which a name stays a name, in a spreadsheet and when read back."""

import math
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fl_energy.errors import broken_file
from fl_energy.storage import explaining_a_full_disk, replacing

_ROWS_AT_ONCE = 200_000
_TEXT_COLUMNS = ("method", "site")
# What makes a spreadsheet compute a cell, and the mark that stops it.
_NEEDS_MARK = r"^([=+\-@\t\r'])"


def write_csv_to(stream: IO[str], table: pd.DataFrame) -> None:
    """Cells are formatted by Arrow, which is many times faster at it than pandas."""
    stream.write(",".join(_as_cells(pd.Series(table.columns, dtype=str)).to_pylist()) + "\n")
    for start in range(0, len(table), _ROWS_AT_ONCE):
        columns = (_as_cells(column) for _, column in table.iloc[start : start + _ROWS_AT_ONCE].items())
        stream.write("\n".join(pc.binary_join_element_wise(*columns, ",").to_pylist()) + "\n")


def _as_cells(column: pd.Series) -> pa.Array:
    if pd.api.types.is_string_dtype(column):
        text = pc.replace_substring_regex(_as_text(column.astype(str)), _NEEDS_MARK, r"'\1")
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), quoted, text)
    if pd.api.types.is_datetime64_any_dtype(column):
        plain = column.dt.tz_localize(None)
        text = _as_text(plain.dt.as_unit("us" if (plain > plain.dt.floor("s")).any() else "s"))
        stamps = pc.binary_join_element_wise(
            pc.replace_substring(text, " ", "T"), _offsets(column) if column.dt.tz else "", ""
        )
        return pc.if_else(pa.array(column.isna()), "", stamps)
    text = _as_text(column)
    if not pd.api.types.is_float_dtype(column):
        return text
    # A whole float keeps its point, so that the column reads back with the same type.
    return pc.if_else(pc.match_substring_regex(text, r"^-?\d+$"), pc.binary_join_element_wise(text, ".0", ""), text)


def _offsets(times: pd.Series) -> pa.Array | str:
    minutes = (
        ((times.dt.tz_localize(None) - times.dt.tz_convert(None)) // pd.Timedelta(minutes=1)).fillna(0).astype(int)
    )
    texts = {one: f"{'-' if one < 0 else '+'}{abs(one) // 60:02}:{abs(one) % 60:02}" for one in minutes.unique()}
    return texts.popitem()[1] if len(texts) == 1 else _as_text(minutes.map(texts))


def _as_text(column: pd.Series) -> pa.Array:
    return pa.array(column).cast(pa.string()).fill_null("")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_csv_to(stream, table)


def append_row(path: Path, row: list[str | float]) -> None:
    """Many times quicker than writing the table again."""
    cells = (_as_cell(one) if isinstance(one, str) else "" if math.isnan(one) else str(one) for one in row)
    with explaining_a_full_disk(path), path.open("a", encoding="utf-8", newline="") as stream:
        stream.write(",".join(cells) + "\n")


@cache
def _as_cell(text: str) -> str:
    return _as_cells(pd.Series([text], dtype=str))[0].as_py()


def read_csv(path: Path, whole_lines: bool = False) -> pd.DataFrame:
    try:
        source = BytesIO(b"".join(path.read_bytes().rpartition(b"\n")[:2])) if whole_lines else path
        table = pd.read_csv(source, dtype=dict.fromkeys(_TEXT_COLUMNS, str), keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise broken_file(path, f"cannot be read ({error})") from None
    return table.assign(**{name: table[name].str.removeprefix("'") for name in _TEXT_COLUMNS if name in table})
