"""A site's tables as read, and its target within them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pydantic import Field

from fl_energy.config.data_settings import DataSettings, as_formula
from fl_energy.config.values import Convention, Quantity, Section
from fl_energy.data.series.clock import check_span
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.parts import read_parts
from fl_energy.data.sites.weather_files import files_of_weather
from fl_energy.errors import InputError
from fl_energy.readers import open_file
from fl_energy.readers.columns import canonical
from fl_energy.readers.options import Dialect, ReadOptions
from fl_energy.readers.table import Table
from fl_energy.readers.vocabulary import units_in
from fl_energy.readers.weather_issues.issue_files import as_one_archive

# Of the rarer column's values: those that may share a row with the other's, as when a tariff changes within a step.
_SHARED_BY_TURNS = 0.25


class Column(Section):
    unit: str | None = None
    # Of a covariate.
    stamps: Convention | None = None
    step_seconds: float | None = None

    @classmethod
    def of(cls, table: Table, name: str) -> "Column":
        return cls(unit=unit.symbol if (unit := table.unit_of(name)) else None)


class Findings(Section):
    """What was found out about a site's files. Fresh readings may be too few to show it again."""

    readings: Dialect = Dialect()
    weather: Dialect = Dialect()
    convention: Convention | None = None
    # By the column's name in lower case.
    quantities: dict[str, Quantity | None] = Field(default_factory=dict)
    # Of columns that accumulate over each day: the minute of the day that has the first value.
    restarts: dict[str, int] = Field(default_factory=dict)
    # Of counters: the largest sound rise in a step.
    rises: dict[str, float | None] = Field(default_factory=dict)
    # Of means since a forecast's start: the hours from then to its issue.
    head_starts: dict[str, int] = Field(default_factory=dict)
    # By heading. An earlier release noted none.
    columns: dict[str, Column] = Field(default_factory=dict)
    weather_columns: dict[str, Column] = Field(default_factory=dict)
    # Of power that is logged when it changes: the seconds for which a value holds at most.
    hold: float | None = None
    # A plant's output is logged as negative.
    negated: bool = False

    @property
    def are_of_a_run(self) -> bool:
        return bool(self.quantities)


@dataclass(frozen=True)
class Target:
    """One column, or a sum of several."""

    name: str
    terms: list[tuple[int, str]]

    def combine(self, table: Table, values: dict[str, pd.Series]) -> pd.Series:
        """A term counts as zero while it is another's turn, as with tariffs."""
        if len(self.terms) == 1:
            return values[self.terms[0][1]]
        signed = pd.DataFrame({position: sign * values[name] for position, (sign, name) in enumerate(self.terms)})
        for position, (_, name) in enumerate(self.terms):
            if (own := self._turns_of(name, table)) is not None:
                has_turn = pd.Series(own, table.values.index).reindex(signed.index, method="nearest")
                signed[position] = signed[position].where(has_turn | signed.isna().all(axis=1), 0.0)
        return signed.sum(axis=1, skipna=False)

    def _turns_of(self, name: str, table: Table) -> np.ndarray | None:
        """A register's are its rows. A column's are all but those that a column fills with which it alternates."""
        if name in table.has_row:
            return table.has_row[name]
        filled, others = table.values[name].notna().to_numpy(), []
        for _, other in self.terms:
            theirs = table.values[other].notna().to_numpy()
            if (filled & theirs).sum() < _SHARED_BY_TURNS * min(filled.sum(), theirs.sum()):
                others.append(theirs)
        return filled | ~np.any(others, axis=0) if others else None

    def as_read(self, table: Table) -> pd.Series:
        rows = np.any([table.has_row.get(name, np.ones(len(table.rows), dtype=bool)) for _, name in self.terms], axis=0)
        return self.combine(table, {name: table.values[name] for _, name in self.terms})[rows]


def zone_of(site: Site, data: DataSettings) -> str | None:
    return site.timezone or data.timezone


def read_readings(site: Site, data: DataSettings, earlier: Findings) -> Table:
    zone = zone_of(site, data)
    table = _as_before(read_parts(site, ReadOptions.of_readings(data, zone, earlier.readings)), earlier.columns)
    # An earlier release's run counts its days in UTC.
    table = replace(table, local_zone=None) if zone or earlier.are_of_a_run else table
    if data.start or data.end:
        times = table.values.index
        days = (
            times.tz_convert(zone or table.local_zone or "UTC").tz_localize(None) if times.tz else times
        ).normalize()
        keep = (days >= pd.Timestamp(data.start or days[0])) & (days <= pd.Timestamp(data.end or days[-1]))
        if not keep.any():
            raise InputError(f"{site.file} runs from {times[0]} to {times[-1]}, outside data.start to data.end.")
        has_row = {name: rows[keep] for name, rows in table.has_row.items()}
        table = replace(table, values=table.values[keep], rows=table.rows[keep], has_row=has_row)
    check_span(table)
    return table


def read_weather(site: Site, data: DataSettings, earlier: Findings, readings: Table) -> Table | None:
    if site.weather is None:
        return None
    options = ReadOptions(data.weather_format, data.weather_timezone or zone_of(site, data), earlier.weather, True)
    if not (tables := [open_file(file, options).table(site.name) for file in files_of_weather(site)]):
        raise InputError(f"{site.weather} holds no files of weather. Put a file for each site or issue in it.")
    weather = as_one_archive(site.weather, tables, options) if site.weather.is_dir() else tables[0]
    weather = _as_before(weather, earlier.weather_columns)
    for table, other, flag in ((readings, weather, "--timezone"), (weather, readings, "--weather-timezone")):
        if table.values.index.tz is None and other.values.index.tz is not None:
            raise InputError(f"{table.path} has no time zone, so it cannot be lined up with {other.path}. Give {flag}.")
    return weather


def _as_before(table: Table, columns: dict[str, Column]) -> Table:
    return table.in_units({heading: column.unit for heading, column in columns.items()})


def find_target(table: Table, site: Site, data: DataSettings) -> Target:
    wanted = site.target or data.target or ""
    formulas = [(name, one, f"data.derived.{name}") for name, one in data.derived.items()]
    if not table.matching(wanted) and (written := as_formula(wanted)):
        formulas.append((wanted, written, "--target"))
    for name, formula, setting in formulas:
        if canonical(name) == canonical(wanted):
            signed = [(1, term) for term in formula.add] + [(-1, term) for term in formula.subtract]
            terms = [(sign, table.column(term, setting).name) for sign, term in signed]
            if len({frozenset(units) for _, column in terms if (units := units_in(column))}) > 1:
                raise InputError(f"{table.path}: {name!r} would add up different units. Choose columns in one.")
            return Target(name, terms)
    name = table.column(wanted, "--target").name
    return Target(name, [(1, name)])
