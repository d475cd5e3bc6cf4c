"""One table of a file, with its stamps and numbers read."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.errors import listing
from fl_energy.readers import vocabulary
from fl_energy.readers.grid import Grid
from fl_energy.readers.joining import side_by_side
from fl_energy.readers.options import Dialect, FormatError, ReadOptions
from fl_energy.readers.sheets.day_rows import VALUE, time_of_day_headings, unfold_days
from fl_energy.readers.sheets.keys import (
    MAX_REGISTERS,
    find_keys,
    is_electricity,
    labels_of,
    media_column,
    names_a_meter,
)
from fl_energy.readers.sheets.numbers import Numbers, parse_numbers
from fl_energy.readers.sheets.quality import quality_column
from fl_energy.readers.sheets.sheet import Sheet
from fl_energy.readers.sheets.total_rows import marked_totals, summing_row
from fl_energy.readers.table import Table, disagreements, in_time_order
from fl_energy.readers.times.stamps import Stamps
from fl_energy.readers.times.stated_zones import in_zone_of_file, offsets_by_place
from fl_energy.readers.times.time_columns import read_time
from fl_energy.readers.times.zones import to_instants
from fl_energy.readers.weather_issues import guards
from fl_energy.readers.weather_issues.instants import issue_instants
from fl_energy.readers.weather_issues.issues import Issues, read_issues

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class ParsedSheet:
    """A row per row of the file, before sites and registers are told apart."""

    path: Path
    options: ReadOptions
    stamps: Stamps
    columns: dict[str, Numbers]
    units: dict[str, str]
    # Row positions by site; empty without a site column.
    sites: dict[str, np.ndarray]
    registers: pd.Series | None
    # The registers that the file's own headings stand for, if a site has just one of them.
    main_registers: set[str]
    row_units: pd.Series | None
    decimal: str | None
    notes: list[str]
    issues: Issues | None = None
    # By row.
    estimated: np.ndarray | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    local_zone: str | None = None
    register_keys: list[str] = field(default_factory=list)

    def table(self, site: str | None) -> Table:
        positions = self.sites[site] if site and self.sites else np.arange(len(self.stamps.rows))
        if self.registers is None:
            table = self._part(positions, list(self.columns))
        else:
            table = self._by_register(positions, self.registers)
        if self.issues is None:
            return table
        issued, valid = (table.values.index.get_level_values(level) for level in (0, 1))
        return replace(table, values=table.values.set_axis(valid), issued=issued)

    def _part(self, positions: np.ndarray, names: list[str]) -> Table:
        """Some rows and columns as a table."""
        stamps = self.stamps.take(positions)
        values = pd.DataFrame({name: self.columns[name].values[positions] for name in names}, copy=False)
        if self.issues:
            # Indexed by issue and valid time, until `table` takes them apart.
            instants = issue_instants(self.issues.take(positions), self.options)
        elif (total := summing_row(values, stamps)) is not None:
            table = self._part(np.delete(positions, total), names)
            return replace(table, notes=[*table.notes, f"row {stamps.rows[total]} skipped, the total of the others"])
        else:
            instants = to_instants(stamps, self.options, empty=values.isna().all(axis=1).to_numpy())
        values, rows = values.set_axis(instants.times), stamps.rows
        estimates = {}
        if self.estimated is not None and (estimated := self.estimated[positions]).any():
            estimates = {name: column[estimated].dropna().groupby(level=0).last() for name, column in values.items()}
            values = values.mask(np.broadcast_to(estimated[:, None], values.shape))
        complaints = self._settle_moved(values, rows, instants.moved)
        if not self.issues and instants.times.hasnans:
            values, rows = values[instants.times.notna()], rows[instants.times.notna()]
        ordered, ordered_rows = in_time_order(values, rows, self.options)

        units = {}
        for name in names:
            column = self.columns[name]
            # `isin` hashes every row's number, even to look up none.
            if len(column.unread) and len(unread := column.unread[column.unread.index.isin(stamps.rows)]):
                complaints[name] = f"row {unread.index[0]}: {unread.iloc[0][:60]!r} {column.cure}"
            units[name] = self.units.get(name) or column.unit
            if self.row_units is not None:
                stated = self.row_units.iloc[positions]
                stated = stated[stated != ""].drop_duplicates()
                units[name] = units[name] or "".join(stated.head(1))
                if stated.str.lower().nunique() > 1:
                    complaints[name] = f"row {stated.index[1]}: the unit changes to {stated.iloc[1]!r}. Use one unit."
        return Table(
            self.path,
            ordered,
            ordered_rows,
            complaints,
            units,
            convention="end" if instants.end_stamped else stamps.convention,
            dialect=Dialect(stamps.date_order, self.decimal),
            duplicates=len(values) - len(ordered),
            notes=[*self.notes, instants.note],
            aliases=self.aliases,
            estimates=estimates,
            switches=frozenset(name for name in names if self.columns[name].is_switch),
            local_zone=self.local_zone,
        )

    def _settle_moved(self, values: pd.DataFrame, rows: np.ndarray, moved: tuple[int, ...]) -> dict[str, str]:
        """A row from the skipped hour may meet another. Where they differ, only that column is of no use."""
        complaints = {}
        for position in moved if self.options.format.duplicates == "refuse" else ():
            for name in disagreements(values[values.index == values.index[position]]):
                values.iloc[position, values.columns.get_loc(name)] = np.nan
                complaints[name] = (
                    f"row {rows[position]}: the clocks skip this hour, and the row for the hour after has another "
                    "value. Make one row of the two."
                )
        return complaints

    def _by_register(self, positions: np.ndarray, registers: pd.Series) -> Table:
        groups = _positions_by_label(registers.iloc[positions])
        if len(groups) > MAX_REGISTERS:
            raise FormatError(
                f"there are over {MAX_REGISTERS} registers. If they are sites, set {self.options.key('site_column')}."
            )
        numeric = [name for name, one in self.columns.items() if np.isfinite(one.values).any() and not one.is_switch]
        # A meter's number repeats on every row, and is no reading.
        varied = [
            name for name in numeric if np.nanmin(self.columns[name].values) < np.nanmax(self.columns[name].values)
        ]
        measures = varied or numeric or list(self.columns)
        names = {
            label: {name: label if len(measures) == 1 else f"{label} {name}" for name in measures} for label in groups
        }
        parts = [self._part(positions[groups[label]], measures).renamed(names[label]) for label in groups]
        table = replace(side_by_side(parts), aliases={})
        main = [label for label in groups if label in self.main_registers]
        return replace(table, aliases=names[main[0]]) if len(main) == 1 else table


def parse_sheet(path: Path, sheet: Sheet, grid: Grid, options: ReadOptions) -> ParsedSheet:
    if len(sheet.cells.columns) == 1:
        raise FormatError(f"there is one column only. If there should be more, set {options.key('separator')}.")
    options, on_zone = in_zone_of_file(sheet, options)
    notes = [grid.form, *sheet.notes, *on_zone]
    if not options.weather:
        guards.refuse_issues_as_readings(sheet, grid.durations, options)
    issues = read_issues(sheet, grid.durations, options) if options.weather else None
    headings = [] if issues else time_of_day_headings(sheet, options)
    if issues:
        stamps, time_columns = issues.stamps, issues.columns
        cells = sheet.cells.drop(columns=time_columns)
    elif headings:
        stamps, cells, time_columns = unfold_days(sheet, headings, options)
        notes.append(f"a row per day, with {len(headings)} times of day read as {VALUE!r}")
    else:
        stamps, time_columns = read_time(sheet, options)
        cells = sheet.cells.drop(columns=time_columns)
    if cells.empty:
        raise FormatError("there are no values beside the stamps. Check the file.")
    source = issues.note if issues else f"time from {listing(time_columns)}"
    notes.append(source + (f", {_ORDER_NAMES[stamps.date_order]}" if stamps.date_order else ""))

    quality, estimated = (None if options.weather else quality_column(cells)) or (None, None)
    labels = cells.drop(columns=[quality] if quality and quality != options.format.register_column else [])
    site_key, register_keys = find_keys(labels, issues.pairs() if issues else stamps, options)
    keys = [site_key, *register_keys] if site_key else register_keys
    if not (issues or headings or keys) and len(totals := marked_totals(sheet.cells, stamps, options)):
        kept = np.flatnonzero(~np.isin(stamps.rows, totals))
        stamps, cells, estimated = (
            stamps.take(kept),
            cells.iloc[kept],
            None if estimated is None else estimated.iloc[kept],
        )
        notes.append(f"{len(totals)} rows of totals skipped")
    if options.weather and not issues:
        guards.refuse_leads_as_times(time_columns, bool(headings), options)
        if not headings:
            guards.refuse_unnamed_issues(cells, stamps, time_columns[0], keys, options)
    sites = _positions_by_label(labels_of(cells, [site_key])) if site_key else {}
    if not issues and (offsets := offsets_by_place(sheet.above, cells, options)) is not None:
        stamps = replace(stamps, offsets=np.where(np.isnan(stamps.offsets), offsets, stamps.offsets))
        notes = [note for note in notes if note not in on_zone] + ["each place has its own offset from UTC"]
    registers = labels_of(cells, register_keys) if register_keys else None
    unit_key = next((name for name in cells if {" ".join(vocabulary.words_of(name))} <= vocabulary.UNIT_COLUMN), None)
    others = [name for name in cells if name not in (unit_key, quality, *keys)]
    main: set[str] = set(registers.unique()) if registers is not None and grid.has_registers else set()
    if registers is not None and (medium := media_column(cells[register_keys])):
        electric = [label for label in cells[medium].unique() if is_electricity(label)]
        main = set(registers[cells[medium].isin(electric).to_numpy()])
        others = [name for name in others if not names_a_meter(name)]
    columns, decimal = parse_numbers(cells[[VALUE] if headings else others], options, grid.points_may_group)

    notes += [f"sites from {site_key!r}"] if site_key else []
    notes += [f"a row per register, named by {listing(register_keys)}"] if register_keys else []
    notes += ["decimal comma"] if decimal == "," else []
    notes += [
        f"{one.sentinels} values like -999 in {name!r} taken as missing"
        for name, one in columns.items()
        if one.sentinels
    ]
    row_units = cells[unit_key] if unit_key else None
    units = grid.units | {name: unit for name, unit in sheet.units.items() if unit}
    parsed = ParsedSheet(path, options, stamps, columns, units, sites, registers, main, row_units, decimal, notes)
    return replace(
        parsed,
        issues=issues,
        register_keys=register_keys,
        estimated=None if estimated is None or quality in keys else estimated.to_numpy(),
        aliases={own: name for own, name in grid.aliases.items() if name in columns},
        local_zone=grid.local_zone if options.format.stated_zone is True else None,
    )


def _positions_by_label(labels: pd.Series) -> dict[str, np.ndarray]:
    return dict(labels.groupby(labels.array, sort=False).indices)
