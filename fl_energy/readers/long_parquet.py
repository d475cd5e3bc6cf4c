"""Many sites' readings in one large Parquet file or a folder of them. As text, the whole would not fit in memory."""

import os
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
from fl_energy.readers.formats.archives import NOT_READINGS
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


@dataclass(frozen=True)
class LongParquet:
    """As a `ParsedFile`. Each site's rows are parsed as a file of its own would be."""

    rows: RowsBySite
    options: ReadOptions

    @property
    def sites(self) -> Collection[str]:
        return self.rows.counts.keys()

    def table(self, site: str | None = None) -> Table:
        with explained(self.rows.path):
            if site is None or site not in self.sites:
                raise not_among(self.sites)
        options = replace(self.options, format=self.options.format.but(site_column=self.rows.key))
        return _parsed(self.rows.of(site), Path(f"{self.rows.path}, site {site!r}"), options).table()


def parquet_files(folder: Path) -> list[Path]:
    """At any depth, without the notes that writers leave beside them. None if it holds other files too."""
    files = []
    for place, folders, names in os.walk(folder):
        folders[:] = sorted(filter(_counts, folders))
        for name in sorted(filter(_counts, names)):
            if not name.lower().endswith(".parquet"):
                return []
            files.append(Path(place, name))
    return files


def site_keys(names: list[str], options: ReadOptions) -> list[str]:
    """Those of the headings that may be a site column's."""
    given = options.format.site_column
    if given is None:
        return [name for name in names if may_name_sites(name) or (options.is_long and name == LONG_FORMAT[0])]
    return matching_columns(given, names) if given else []


def rows_by_site(path: Path, files: list[Path], options: ReadOptions) -> RowsBySite | None:
    """None unless a column tells sites apart, by the rules for any file."""
    keys = []
    with suppress(pa.ArrowException, OSError), pq.ParquetFile(files[0]) as first:
        if path.is_dir() or first.metadata.num_rows > _LARGE_ROWS:
            keys = site_keys(first.schema_arrow.names, options)
    # Each site may have a file of its own that repeats its name.
    mixed = (key for key in keys if path.is_file() or any(_has_several(one, key) for one in files[:_SITES_TO_TRY]))
    return next((rows for key in mixed if _parts_sites(rows := RowsBySite(path, files, key), options)), None)


def _has_several(file: Path, key: str) -> bool:
    return len(RowsBySite(file, [file], key).counts) > 1


def _parts_sites(rows: RowsBySite, options: ReadOptions) -> bool:
    """A meter's number that merely changes one day does not."""
    if len(rows.counts) < 2:
        return False
    few = rows.read([*rows.counts][:_SITES_TO_TRY], _ROWS_TO_TRY)
    try:
        return len(_parsed(pa.concat_tables(few.values()), rows.path, options).sites) > 1
    except InputError:
        # A site's own table then tells of the fault.
        return True


def _parsed(rows: pa.Table, place: Path, options: ReadOptions) -> ParsedFile:
    with explained(place):
        check_cells(*rows.shape)
        return parse_grid(place, without_blank_rows(grid_of_columns(rows)), options)


def _counts(name: str) -> bool:
    return not (name.startswith("_") or NOT_READINGS.match(name))
