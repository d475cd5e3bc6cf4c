"""Separated text as cells. Rows may differ in length, as titles and footers do."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from fl_energy.readers.files import check_cells
from fl_energy.readers.grid import Grid, as_cells
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.vocabulary import DATE, NUMBER, STAMP, looks_like, matches

# In order of preference: commas and spaces also occur within numbers and stamps.
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_SAMPLE_BYTES = 2**19
_SAMPLE_LINES = 300
_BLOCK_BYTES = 2**24
_CELLS_OF_A_LONE_LINE = 120
_NEEDS_CARE = re.compile('^ |["\r\n\0]')
_NO_BREAK_IN_STAMPS = re.compile(rb"\xc2\xa0(?:\d\d?:\d\d|to\b(?:\xc2\xa0)?|[AP]M)")


def read_delimited(content: bytes, encoding: str, options: ReadOptions) -> Grid:
    """`content` is in UTF-8 by now, and `encoding` what it was in."""
    if "\u00a0".encode() in content[:_SAMPLE_BYTES]:
        content = _NO_BREAK_IN_STAMPS.sub(lambda found: found[0].replace("\u00a0".encode(), b" "), content)
    lines = _first_lines(content)
    if not any(line.strip() for line in lines):
        return Grid(pd.DataFrame(), "empty")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    separator = options.format.separator or (declared[1] if declared else _guess_separator(lines))
    # Arrow knows no spaces around separators: it would take the quotes after them as text.
    if separator == " ":
        content = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", content))
    elif (spaced := f'{separator} "'.encode()) in content[:_SAMPLE_BYTES]:
        content = content.replace(spaced, f'{separator}"'.encode())
    widths = Counter(len(_split(line, separator)) for line in _first_lines(content)[::-1] if line.strip())
    if widths.total() == 1 and max(widths) > _CELLS_OF_A_LONE_LINE:
        raise FormatError("the file is one long line, as damaged JSON or XML would be. Export it again.")
    cells = _parse(content, separator, widths.most_common(1)[0][0])
    if b'"' in content and _line_ends(content) > len(cells) - (not content.endswith((b"\n", b"\r"))):
        _check_quotes_close(cells, separator)
    if b'="' in content[:_SAMPLE_BYTES]:
        # ="..." is how exports keep a spreadsheet from reinterpreting a value.
        cells = cells.apply(lambda column: column.str.replace(r'^="(.*)"$', r"\1", regex=True))
    form = f"{encoding} text, separated by {_SEPARATOR_NAMES.get(separator, repr(separator))}"
    return Grid(cells.iloc[1:] if declared else cells, form, points_may_group=separator != ",")


def _line_ends(content: bytes) -> int:
    lone_returns = content.count(b"\r") - content.count(b"\r\n") if b"\r" in content else 0
    return content.count(b"\n") + lone_returns


def _first_lines(content: bytes) -> list[str]:
    """Without comments, whose prose would outvote a short table."""
    head = b"\n".join(content[:_SAMPLE_BYTES].split(b"\n", 2 * _SAMPLE_LINES + 1)[: 2 * _SAMPLE_LINES + 1])
    lines = [line.decode(errors="ignore") for line in head.splitlines()[: 2 * _SAMPLE_LINES]]
    return ([line for line in lines if not line.startswith(("#", '"#'))] or lines)[:_SAMPLE_LINES]


def _split(line: str, separator: str) -> list[str]:
    if line and not _NEEDS_CARE.search(line) and f"{separator} " not in line:
        return line.split(separator)
    try:
        return next(csv.reader(io.StringIO(line, newline=""), delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _guess_separator(lines: list[str]) -> str:
    """The first that splits the lines into rows with a stamp; else with a number; else at all."""
    for pattern in (STAMP, NUMBER, ".+"):
        counts = {}
        for separator in _SEPARATOR_NAMES:
            rows = [row for line in lines if separator in line and len(row := _split(line, separator)) > 1]
            fitting = _rows_with(rows, pattern)
            # A space splits any stamp in two, so it must also set a number apart.
            counts[separator] = len(fitting & _rows_with(rows, NUMBER) if separator == " " else fitting)
            # No later one can then be preferred.
            if counts[separator] == sum(counts.values()) > len(lines) / 2:
                return separator
        enough = max(counts.values()) / 2
        if enough * 8 >= sum(1 for line in lines if line.strip()):
            return next(separator for separator, count in counts.items() if count > enough)
    return ","


def _rows_with(rows: list[list[str]], pattern: str) -> set[int]:
    cells = [cell.strip(' \t="') for row in rows for cell in row]
    numbers = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    return set(numbers[matches(cells, pattern)].tolist()) if rows else set()


def _parse(content: bytes, separator: str, width: int) -> pd.DataFrame:
    check_cells(_line_ends(content), width)
    ragged: dict[int, list[str]] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number] = [cell.strip() for cell in _split(row.text, separator)]
        return "skip"

    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            # On one thread, because only then are rows numbered.
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid as error:
        raise FormatError(f"the text is no table ({error}). Look for a quote that is never closed.") from None
    cells = pd.DataFrame(
        {position: pc.utf8_trim_whitespace(column).to_pandas() for position, column in enumerate(table)}
    )
    total = len(cells) + len(ragged)
    cells.index = np.delete(np.arange(1, total + 1), np.array(list(ragged), dtype=int) - 1)
    if not ragged:
        return cells
    is_cut_off = total in ragged and len(ragged[total]) < width and not content.endswith((b"\n", b"\r"))
    if is_cut_off and matches(ragged[total], STAMP).any():
        raise FormatError("the file ends in the middle of this row. Export it again, or remove the row.", total)
    check_cells(total, max(map(len, ragged.values())))
    return pd.concat([cells, as_cells(list(ragged.values())).set_axis(list(ragged))]).sort_index().fillna("")


def _check_quotes_close(cells: pd.DataFrame, separator: str) -> None:
    """An open quote swallows the rows after it."""
    for _, column in cells.items():
        swallowed = looks_like(column, rf".*[\r\n].*(?:{DATE}|\d{{5}}).*\x{ord(separator):02x}.*")
        if swallowed.any():
            raise FormatError("a quote opens here and does not close on this row. Remove it.", swallowed.idxmax())
