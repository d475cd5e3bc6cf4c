"""Any supported file as a grid of text cells. The format is told from the content."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

from fl_energy.readers.files import WORKBOOK_STARTS, read_bytes
from fl_energy.readers.formats import fronius, green_button, json_tables, mosmix, nem12
from fl_energy.readers.formats.decoding import to_utf8
from fl_energy.readers.formats.delimited import read_delimited
from fl_energy.readers.formats.typed_files import read_parquet, read_workbook
from fl_energy.readers.grid import Grid
from fl_energy.readers.options import FormatError, ReadOptions


class NamedFormat(Protocol):
    """A module that knows one form of text. `content` is in UTF-8."""

    def fits(self, content: bytes) -> bool: ...

    def read(self, content: bytes, options: ReadOptions) -> Grid: ...


# The first that fits reads the file. Any other text is separated values.
_TEXT_FORMATS: tuple[NamedFormat, ...] = (nem12, mosmix, green_button, fronius, json_tables)


def read_grid(path: Path, options: ReadOptions) -> Grid:
    return without_blank_rows(_grid_of(read_bytes(path), options))


def without_blank_rows(grid: Grid) -> Grid:
    filled = (grid.cells != "").any(axis=1)
    if not filled.any():
        raise FormatError("the file is empty. Export it again.")
    return grid if filled.all() else replace(grid, cells=grid.cells[filled])


def _grid_of(content: bytes, options: ReadOptions) -> Grid:
    if content.startswith(b"PAR1"):
        return read_parquet(content)
    if content.startswith(WORKBOOK_STARTS):
        return read_workbook(content, options)
    if content.startswith(b"%PDF"):
        raise FormatError("this is a PDF document, and no table. Export the readings as CSV.")
    content, encoding = to_utf8(content, options)
    for text_format in _TEXT_FORMATS:
        if text_format.fits(content):
            return text_format.read(content, options)
    return read_delimited(content, encoding, options)
