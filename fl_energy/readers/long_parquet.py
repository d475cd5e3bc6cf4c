"""Many sites' readings in one large Parquet file or a folder of them. As text, the whole would not fit in memory."""

import heapq
import math
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from fl_energy.errors import InputError
from fl_energy.readers.columns import matching_columns
from fl_energy.readers.files import check_cells, explained
from fl_energy.readers.formats.any_format import without_blank_rows
from fl_energy.readers.formats.parquet_rows import RowsBySite
from fl_energy.readers.formats.typed_files import grid_of_columns
from fl_energy.readers.options import ReadOptions
from fl_energy.readers.parsed_file import ParsedFile, not_among, parse_grid
from fl_energy.readers.sheets.keys import may_name_sites
from fl_energy.readers.table import Table
from fl_energy.readers.vocabulary import LONG_FORMAT

# A smaller file is parsed whole.
_LARGE_ROWS = 1_000_000
_SITES_TO_TRY, _ROWS_TO_TRY = 3, 100
# As writers name parts. Such a name may be another site's tomorrow.
_NUMBERED_PART = re.compile(
    r"(?:(?:part|data|chunk)[-_.]?\d|\d{5,}[-_]\d+|0{5,}$|[0-9a-f]{8}-?[0-9a-f]{4}).*", re.IGNORECASE
)


@dataclass(frozen=True)
class LongParquet:
    """As a `ParsedFile`. Each site's rows are parsed as a file of its own would be."""

    rows: RowsBySite
    # One site's rows may not show it, if that has just one register.
    register_column: str | None
    options: ReadOptions

    @property
    def sites(self) -> Collection[str]:
        return self.rows.counts.keys()

    def table(self, site: str | None = None) -> Table:
        if site is None or site not in self.sites:
            raise not_among(self.sites, site, self.rows.path)
        keys = {"site_column": self.rows.key} | (
            {"register_column": self.register_column} if self.register_column else {}
        )
        options = replace(self.options, format=self.options.format.but(**keys))
        return _parsed(self.rows.of(site), Path(f"{self.rows.path}, site {site!r}"), options).table()


def site_keys(names: list[str], options: ReadOptions) -> list[str]:
    """Those of the headings that may be a site column's."""
    given = options.format.site_column
    if given is None:
        return [name for name in names if may_name_sites(name) or (options.is_long and name == LONG_FORMAT[0])]
    return matching_columns(given, names) if given else []


def as_long(path: Path, files: list[Path], options: ReadOptions) -> LongParquet | None:
    """None unless a column tells sites apart, by the rules for any file."""
    names = []
    with suppress(pa.ArrowException, OSError), pq.ParquetFile(files[0]) as first:
        names = first.schema_arrow.names * (path.is_dir() or first.metadata.num_rows > _LARGE_ROWS)
    for key in site_keys(names, options):
        # Otherwise each site has a file of its own, which repeats its name.
        if path.is_file() or any(_is_a_part(file.relative_to(path), path, key) for file in _some_of(files)):
            rows = RowsBySite(path, files, key)
            # A few rows will do, unless they are shuffled, or a further column may be a register that any row shows.
            for enough in (_ROWS_TO_TRY, math.inf) if len(names) <= len(LONG_FORMAT) else (math.inf,):
                if long := _told_apart(rows, enough, options):
                    return long
    return None


def _some_of(files: list[Path]) -> list[Path]:
    """A fleet's first days may have just one meter."""
    return list(dict.fromkeys([files[0], files[len(files) // 2], files[-1]]))


def _is_a_part(file: Path, folder: Path, key: str) -> bool:
    is_numbered = _NUMBERED_PART.fullmatch(file.stem) and ("=" in file.parent.name or not file.parent.name)
    try:
        return bool(is_numbered) or len(RowsBySite(folder / file, [folder / file], key).counts) > 1
    except InputError:
        # It may be the weather, or one site's damaged file.
        return False


def _told_apart(rows: RowsBySite, enough: float, options: ReadOptions) -> LongParquet | None:
    """By a trial on the sites with the most rows. A meter's number that merely changes one day is no site's name."""
    if len(rows.counts) < 2:
        return None
    few = rows.read(heapq.nlargest(_SITES_TO_TRY, rows.counts, rows.counts.__getitem__), enough)
    try:
        parsed = _parsed(pa.concat_tables(few.values()), rows.path, options)
    except InputError:
        # A site's own table then tells of the fault.
        return LongParquet(rows, None, options)
    registers = parsed.sheets[0][1].register_keys
    return LongParquet(rows, registers[0] if len(registers) == 1 else None, options) if len(parsed.sites) > 1 else None


def _parsed(rows: pa.Table, place: Path, options: ReadOptions) -> ParsedFile:
    with explained(place):
        check_cells(*rows.shape)
        return parse_grid(place, without_blank_rows(grid_of_columns(rows)), options)
