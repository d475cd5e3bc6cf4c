"""The reader's entry point: a file of any supported form, as a table per site."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.data.reading import vocabulary
from fl_energy.data.reading.cells import read_grid
from fl_energy.data.reading.day_rows import VALUE, time_of_day_headings, unfold_days
from fl_energy.data.reading.files import check_cells, explained
from fl_energy.data.reading.issue_guards import refuse_issues_as_readings, refuse_leads_as_times, refuse_unnamed_issues
from fl_energy.data.reading.issue_instants import issue_instants
from fl_energy.data.reading.issues import Issues, read_issues
from fl_energy.data.reading.keys import MAX_REGISTERS, find_keys, labels_of
from fl_energy.data.reading.numbers import Numbers, parse_numbers
from fl_energy.data.reading.options import FormatError, Habits, ReadOptions
from fl_energy.data.reading.sheet import find_sheet
from fl_energy.data.reading.stamps import Stamps
from fl_energy.data.reading.table import Table, in_time_order
from fl_energy.data.reading.time_columns import read_time
from fl_energy.data.reading.zones import Instants, to_instants
from fl_energy.errors import listing

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class ParsedFile:
    """A row per row of the file, before sites and registers are told apart."""

    path: Path
    options: ReadOptions
    stamps: Stamps
    columns: dict[str, Numbers]
    units: dict[str, str]
    # Row positions by site; empty without a site column.
    sites: dict[str, np.ndarray]
    registers: pd.Series | None
    row_units: pd.Series | None
    decimal: str | None
    notes: list[str]
    issues: Issues | None = None

    def table(self, site: str | None = None) -> Table:
        """`site` picks among the sites of a site column. A file of one site needs none."""
        with explained(self.path):
            positions = np.arange(len(self.stamps.rows))
            if len(self.sites) > 1:
                if site not in self.sites:
                    raise FormatError(
                        f"its site column holds {listing(self.sites)}. Give this file by itself, or list those "
                        "sites in sites.csv under these names."
                    )
                positions = self.sites[site]
            if self.registers is None:
                table = self._part(positions, {name: name for name in self.columns})
            else:
                table = self._by_register(positions, self.registers)
        if self.issues is None:
            return table
        issued, valid = (table.values.index.get_level_values(level) for level in (0, 1))
        return replace(table, values=table.values.set_axis(valid), issued=issued)

    def _part(self, positions: np.ndarray, names: dict[str, str]) -> Table:
        """Some rows and columns as a table. `names` maps the file's columns to the table's."""
        stamps = self.stamps.take(positions)
        values = pd.DataFrame({new: self.columns[old].values[positions] for old, new in names.items()}, copy=False)
        if self.issues:
            # Indexed by issue and valid time, until `table` takes them apart.
            instants = Instants(*issue_instants(self.issues.take(positions), self.options))
        else:
            instants = to_instants(stamps, self.options, empty=values.isna().all(axis=1).to_numpy())
        values, rows = values.set_axis(instants.times), stamps.rows
        if not self.issues and instants.times.hasnans:
            values, rows = values[instants.times.notna()], rows[instants.times.notna()]
        ordered, ordered_rows = in_time_order(values, rows, self.options)

        complaints, units = {}, {}
        for old, new in names.items():
            column = self.columns[old]
            unread = column.unread[column.unread.index.isin(stamps.rows)]
            if len(unread):
                complaints[new] = f"row {unread.index[0]}: {unread.iloc[0][:60]!r} {column.cure}"
            units[new] = self.units.get(old) or column.unit
            if self.row_units is not None:
                stated = self.row_units.iloc[positions]
                stated = stated[stated != ""].drop_duplicates()
                units[new] = units[new] or "".join(stated.head(1))
                if stated.str.lower().nunique() > 1:
                    complaints[new] = f"row {stated.index[1]}: the unit changes to {stated.iloc[1]!r}. Use one unit."
        return Table(
            self.path,
            ordered,
            ordered_rows,
            complaints,
            units,
            convention="end" if instants.end_stamped else stamps.convention,
            habits=Habits(stamps.date_order, self.decimal),
            duplicates=len(values) - len(ordered),
            notes=[*self.notes, instants.note],
        )

    def _by_register(self, positions: np.ndarray, registers: pd.Series) -> Table:
        groups = _positions_by_label(registers.iloc[positions])
        if len(groups) > MAX_REGISTERS:
            raise FormatError(
                f"there are over {MAX_REGISTERS} registers. If they are sites, set {self.options.key('site_column')}."
            )
        numeric = [name for name, column in self.columns.items() if np.isfinite(column.values).any()]
        # A meter's number repeats on every row, and is no reading.
        varied = [
            name for name in numeric if np.nanmin(self.columns[name].values) < np.nanmax(self.columns[name].values)
        ]
        measures = varied or numeric or list(self.columns)
        parts = [
            self._part(positions[rows], {name: label if len(measures) == 1 else f"{label} {name}" for name in measures})
            for label, rows in groups.items()
        ]
        rows = pd.concat([pd.Series(part.rows, part.values.index) for part in parts])
        rows = rows.groupby(level=list(range(rows.index.nlevels))).min()
        check_cells(len(rows), len(parts) * len(measures))
        return replace(
            parts[0],
            values=pd.concat([part.values.reindex(rows.index) for part in parts], axis=1),
            rows=rows.to_numpy(),
            complaints={name: text for part in parts for name, text in part.complaints.items()},
            units={name: unit for part in parts for name, unit in part.units.items()},
            listed={name: rows.index.isin(part.values.index) for part in parts for name in part.values},
            duplicates=sum(part.duplicates for part in parts),
        )


def parse_file(path: Path, options: ReadOptions) -> ParsedFile:
    with explained(path):
        grid = read_grid(path, options)
        sheet, points_may_group, notes = find_sheet(grid.cells, options), grid.points_may_group, [grid.form]
        durations = grid.durations
        del grid
        notes += sheet.notes
        if len(sheet.cells.columns) == 1:
            raise FormatError(f"there is one column only. If there should be more, set {options.key('separator')}.")
        if not options.weather:
            refuse_issues_as_readings(sheet, durations, options)
        issues = read_issues(sheet, durations, options) if options.weather else None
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

        site_key, register_keys = find_keys(cells, issues.pairs() if issues else stamps, options)
        if options.weather and not issues:
            refuse_leads_as_times(time_columns, bool(headings), options)
            if not headings:
                keys = [site_key, *register_keys] if site_key else register_keys
                refuse_unnamed_issues(cells, stamps, time_columns[0], keys, options)
        sites = _positions_by_label(labels_of(cells, [site_key])) if site_key else {}
        registers = labels_of(cells, register_keys) if register_keys else None
        unit_key = next(
            (name for name in cells if {" ".join(vocabulary.words_of(name))} <= vocabulary.UNIT_COLUMN), None
        )
        others = [name for name in cells if name not in (site_key, unit_key, *register_keys)]
        columns, decimal = parse_numbers(cells[[VALUE] if headings else others], options, points_may_group)
    notes += [f"sites from {site_key!r}"] if site_key else []
    notes += [f"a row per register, named by {listing(register_keys)}"] if register_keys else []
    notes += ["decimal comma"] if decimal == "," else []
    notes += [
        f"{one.sentinels} values like -999 in {name!r} taken as missing"
        for name, one in columns.items()
        if one.sentinels
    ]
    row_units = cells[unit_key] if unit_key else None
    return ParsedFile(path, options, stamps, columns, sheet.units, sites, registers, row_units, decimal, notes, issues)


def _positions_by_label(labels: pd.Series) -> dict[str, np.ndarray]:
    return dict(labels.groupby(labels.array, sort=False).indices)
