"""One site's readings from one file, in time order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.errors import InputError
from fl_energy.readers.columns import bare_name, match_column, matching_columns
from fl_energy.readers.options import Dialect, FormatError, ReadOptions
from fl_energy.readers.units import Unit, split_unit, unit_named

# Of a column that had no unit before it got a heading with one.
_UNSTATED = "?"


@dataclass(frozen=True)
class Table:
    """`values` is indexed by unique instants: in UTC where the zone is known, else as written.

    With `issued` it is indexed by valid times, and rows are unique and sorted by issue and valid time together.
    """

    path: Path
    values: pd.DataFrame
    # The file's row behind each instant.
    rows: np.ndarray
    # Why a column cannot be used. It matters only once that column is wanted.
    complaints: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    # With a row per register: the instants at which each has a row.
    has_row: dict[str, np.ndarray] = field(default_factory=dict)
    convention: Convention | None = None
    dialect: Dialect = field(default_factory=Dialect)
    duplicates: int = 0
    notes: list[str] = field(default_factory=list)
    # In a file of every issue of a forecast: when each row was issued.
    issued: pd.DatetimeIndex | None = None
    # The column that a heading of the file means by itself: the electricity beside gas, or that of the first table.
    aliases: dict[str, str] = field(default_factory=dict)
    # Of a site in several files: the one behind each instant.
    files: pd.Series | None = None
    # By column: what the file calls estimated. `values` is blank there, unless another row has it measured.
    estimates: dict[str, pd.Series] = field(default_factory=dict)
    # The columns that say yes or no, and are read as 1 and 0.
    switches: frozenset[str] = frozenset()
    # The site's zone, where the file names it beside stamps in UTC.
    local_zone: str | None = None

    def place(self, position: int) -> str:
        file = self.path if self.files is None else self.files[self.values.index[position]]
        return f"{file}, row {self.rows[position]}"

    def renamed(self, names: dict[str, str]) -> "Table":
        return replace(
            self,
            values=self.values.rename(columns=names),
            complaints={names[name]: text for name, text in self.complaints.items()},
            units={names[name]: unit for name, unit in self.units.items()},
            has_row={names[name]: rows for name, rows in self.has_row.items()},
            estimates={names[name]: values for name, values in self.estimates.items()},
            switches=frozenset(names[name] for name in self.switches),
        )

    def with_estimates(self) -> "Table":
        """As the file has it."""
        return replace(self, values=self.values.fillna(self.estimates), estimates={})

    def unit_of(self, name: str) -> Unit | None:
        stated = self.units.get(name, "")
        return None if stated == _UNSTATED else unit_named(stated) or split_unit(name)[1]

    def in_units(self, known: Mapping[str, str | None]) -> "Table":
        """With the headings and units that its columns had before. `known` has the unit's symbol by heading."""
        table = self
        for heading, symbol in known.items():
            alike = [name for name in table.values if name not in known and bare_name(name) == bare_name(heading)]
            name = heading if heading in table.values else alike[0] if len(alike) == 1 else None
            if name is None:
                continue
            now, then = table.unit_of(name), unit_named(symbol or "")
            if name != heading:
                table = table.renamed({one: heading if one == name else one for one in table.values})
                table = replace(table, units=table.units | {heading: now.symbol if now else _UNSTATED})
            if now and then and now != then:
                table = table._converted(heading, now, then)
        return table

    def _converted(self, name: str, now: Unit, then: Unit) -> "Table":
        if now.measure != then.measure:
            complaint = f"is in {now.symbol}, and was in {then.symbol} before. Give it as before."
            return replace(self, complaints=self.complaints | {name: complaint})
        values = self.values.copy(deep=False)
        values[name] = now.convert(values[name], then)
        note = f"{name!r} is converted from {now.symbol} to {then.symbol}"
        return replace(self, values=values, units=self.units | {name: then.symbol}, notes=[*self.notes, note])

    def matching(self, wanted: str) -> list[str]:
        by_alias = [self.aliases[name] for name in matching_columns(wanted, list(self.aliases))]
        return matching_columns(wanted, list(self.values.columns)) or by_alias

    def column(self, wanted: str, setting: str) -> pd.Series:
        found = self.matching(wanted)
        name = found[0] if len(found) == 1 else match_column(wanted, found or list(self.values), self.path, setting)
        if name in self.complaints:
            raise InputError(f"{self.path}, column {name!r}, {self.complaints[name]}")
        return self.values[name]

    def numeric_columns(self) -> list[str]:
        """Words, such as a weather description, are left out. A stray word among numbers is not."""
        counts = zip(self.values, (~np.isnan(self.values.to_numpy(float))).sum(axis=0), strict=True)
        numeric = (name for name, count in counts if count > (len(self.values) / 2 if name in self.complaints else 0))
        return [name for name in numeric if name not in self.switches]


def disagreements(values: pd.DataFrame) -> dict[str, pd.Timestamp]:
    """By column: the first instant at which rows have different values."""
    differing = values[values.index.duplicated(keep=False)].groupby(level=0).nunique() > 1
    return {name: column.idxmax() for name, column in differing.items() if column.any()}


def in_time_order(values: pd.DataFrame, rows: np.ndarray, options: ReadOptions) -> tuple[pd.DataFrame, np.ndarray]:
    """Sorted, with one row per instant, or per pair of issue and valid time."""
    levels = list(range(values.index.nlevels))
    if not values.index.is_monotonic_increasing:
        order = np.lexsort([values.index.get_level_values(level).asi8 for level in levels[::-1]])
        values, rows = values.iloc[order], rows[order]
    if values.index.is_unique:
        return values, rows
    involved = values.index.duplicated(keep=False)
    groups = values[involved].groupby(level=levels)
    if options.format.duplicates == "refuse" and (differing := (groups.nunique() > 1).any(axis=1)).any():
        instant = differing.idxmax()
        first, *_, last = rows[values.index.isin([instant])]
        cure = ""
        if len(levels) > 1:
            instant = f"{instant[1]} as issued at {instant[0]}"
        if involved.mean() > 0.5:
            keys = ", ".join(map(options.key, ("site_column", "register_column", "time_columns")))
            cure = f"If a column tells such rows apart, name it in one of {keys}. Otherwise: "
        elif values.index.get_level_values(0).tz is None:
            cure = f"If the clocks went back there, give {options.zone_flag}. Otherwise: "
        cure += "Remove one; also a row of totals. If both are the same reading, "
        cure += f"set {options.key('duplicates')} to first, last or mean."
        raise FormatError(f"{instant} is also on row {first}, with other values. {cure}", last)
    merged = groups.agg("first" if options.format.duplicates == "refuse" else options.format.duplicates)
    return pd.concat([values[~involved], merged]).sort_index(), rows[~values.index.duplicated()]
