"""The reader's entry point: a file of any supported form, as a table per site."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from fl_energy.errors import InputError, listing
from fl_energy.readers.files import explained
from fl_energy.readers.formats.any_format import read_grid
from fl_energy.readers.grid import REGISTER, Grid
from fl_energy.readers.joining import in_sequence, side_by_side
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.parsed_sheet import ParsedSheet, parse_sheet
from fl_energy.readers.sheets.sheet import find_sheets
from fl_energy.readers.sheets.stamp_headings import with_stamps_down
from fl_energy.readers.table import Table


@dataclass(frozen=True)
class ParsedFile:
    path: Path
    # With their labels. Most files have one.
    sheets: list[tuple[str, ParsedSheet]]

    @cached_property
    def sites(self) -> Collection[str]:
        """Those of a site column."""
        return dict.fromkeys(site for _, sheet in self.sheets for site in sheet.sites).keys()

    def table(self, site: str | None = None) -> Table:
        """`site` picks among the sites of a site column. A file of one site needs none."""
        with explained(self.path):
            if len(self.sites) <= 1:
                return self._whole
            if site not in self.sites:
                raise not_among(self.sites, site, self.path)
            return self._joined(
                [(label, one.table(site)) for label, one in self.sheets if site in (one.sites or [site])]
            )

    @cached_property
    def _whole(self) -> Table:
        return self._joined([(label, one.table(None)) for label, one in self.sheets])

    def _joined(self, parts: list[tuple[str, Table]]) -> Table:
        return parts[0][1] if len(parts) == 1 else _stacked(parts, self.sheets[0][1].options)


class AbsentSiteError(InputError):
    pass


def not_among(sites: Collection[str], site: str | None, path: Path) -> AbsentSiteError:
    return AbsentSiteError(
        f"{path}{f' has no readings of {site!r}' if site else ''}: its site column holds {listing(sites)}. "
        "To use those sites, give this file by itself, or list them in sites.csv under these names."
    )


def parse_file(path: Path, options: ReadOptions) -> ParsedFile:
    with explained(path):
        return parse_grid(path, read_grid(path, options), options)


def parse_grid(path: Path, grid: Grid, options: ReadOptions) -> ParsedFile:
    if grid.has_registers and options.format.register_column is None:
        options = replace(options, format=options.format.but(register_column=REGISTER))
    if grid.zone and options.format.stated_zone:
        options = replace(options, timezone=grid.zone)
    sheets = find_sheets(with_stamps_down(grid.cells), options)
    # The grid of a large file is much of the peak memory.
    grid = replace(grid, cells=grid.cells.iloc[:0, :0])
    return ParsedFile(path, [(sheet.label, parse_sheet(path, sheet, grid, options)) for sheet in sheets])


def _stacked(parts: list[tuple[str, Table]], options: ReadOptions) -> Table:
    """A heading that several tables have gets each one's label in front, and by itself means the first.

    Where their periods follow each other, it is one column.
    """
    if any(table.issued is not None for _, table in parts):
        raise FormatError("issues of a forecast lie in several tables. Give each table a file of its own.")
    headings = [name for _, table in parts for name in table.values]
    periods = sorted((table.values.index.asi8[0], table.values.index.asi8[-1]) for _, table in parts)
    if len(set(headings)) < len(headings) and all(one[1] < two[0] for one, two in pairwise(periods)):
        return in_sequence([table for _, table in parts], options, "If not, give each table a file of its own.")
    renamed, aliases = [], dict[str, str]()
    for number, (label, table) in enumerate(parts, start=1):
        names = {
            name: f"{label or f'table {number}'} {name}" if headings.count(name) > 1 else name for name in table.values
        }
        aliases = aliases or names
        renamed.append(table.renamed(names))
    if len({name for table in renamed for name in table.values}) < len(headings):
        raise FormatError("its tables have the same title and share a heading. Give each table a file of its own.")
    note = f"{len(parts)} tables, the first with {listing(aliases.values())}"
    return replace(side_by_side(renamed), aliases=aliases, notes=[*renamed[0].notes, note])
