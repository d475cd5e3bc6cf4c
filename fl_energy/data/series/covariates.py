"""The columns beside a site's target, each brought to its clock."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Convention, Quantity
from fl_energy.data.series.alignment import TargetClock
from fl_energy.data.series.clock import microseconds, steps_within, usual_step
from fl_energy.data.series.issue_intervals import by_own_interval
from fl_energy.data.series.quantities import Quantities, counter_steps, guess_quantity
from fl_energy.data.series.sources import Column, Findings
from fl_energy.data.series.spreading import lengths_of
from fl_energy.data.series.timetable import delay_of, reach_of
from fl_energy.data.weather.accumulation import daily_rates
from fl_energy.data.weather.archive import IssueGrid, WeatherArchive
from fl_energy.data.weather.conventions import PUBLISHED_AFTER, known_ahead_by, stamps_by_name
from fl_energy.errors import InputError
from fl_energy.readers import vocabulary
from fl_energy.readers.columns import canonical, fits_pattern, match_column, matching_columns
from fl_energy.readers.table import Table

# Weather is another instrument: only clock drift may pull its stamp forward.
_WEATHER_SNAP = pd.Timedelta(minutes=1)
_FULL_TURN = 360
_DATE_PARTS = vocabulary.YEAR | vocabulary.MONTH | vocabulary.DAY | vocabulary.HOUR | vocabulary.MINUTE


@dataclass
class Covariates:
    # Under the name asked for, or else the column's own in lower case; short gaps filled forward.
    # Of a column with versions: for each step, what was known of it by then.
    values: dict[str, np.ndarray] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    # Those that are angles, in degrees.
    angles: list[str] = field(default_factory=list)
    versioned: list[str] = field(default_factory=list)
    # Of those that have versions or are public: all that their file holds.
    archives: dict[str, WeatherArchive] = field(default_factory=dict)
    # Of those known ahead without versions: from this stamp on, a value is only the last one held.
    reach: dict[str, pd.Timestamp] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # By heading: what a run remembers of the site's own, and of those in its weather.
    columns: dict[str, Column] = field(default_factory=dict)
    weather_columns: dict[str, Column] = field(default_factory=dict)
    # Those whose unit is stated, and was when the run read them.
    stated: list[str] = field(default_factory=list)


def join_covariates(
    tables: list[Table],
    not_inputs: list[str],
    clock: TargetClock,
    own_stamps: Convention | None,
    quantities: Quantities,
) -> Covariates:
    """The site's own table comes first."""
    preparation, earlier, weather = quantities.preparation, quantities.earlier, tables[-1]
    data, features, joined = preparation.data, preparation.features, Covariates()
    grid = None if weather.issued is None else IssueGrid(weather.issued, weather.values.index, clock)
    chosen = _covariate_columns(tables, not_inputs, preparation)
    if not earlier.are_of_a_run:
        _refuse_previous_runs(chosen, preparation, clock.step)
    for key, (source, name) in chosen.items():
        ahead, joined.headings[key], is_own = key in features.known_ahead, name, source is tables[0]
        column, quantity = source.column(name, "features.covariates"), quantities.of(source, name, ahead)
        before = (earlier.columns if is_own else earlier.weather_columns).get(name)
        stamps = own_stamps if is_own else data.weather_stamps or _stamps_of_weather(source, name, earlier)
        noted = Column.of(source, name).but(stamps=stamps)
        joined.stated += [key] * bool(noted.unit and (before or noted).unit)
        if quantity == "counter":
            stamps = "end"
            joined.notes += [f"{name!r} accumulates, and is read as its rise per step"] * ahead
        if quantity == "angle":
            joined.angles.append(key)
            column = column.mask(column.abs() > _FULL_TURN)
        if quantity == "energy" and column.count() > 1 and source.issued is None:
            noted = noted.but(step_seconds=usual_step(column.dropna().index).total_seconds())
            column = _per_step_as(before, column, stamps)
        (joined.columns if is_own else joined.weather_columns)[name] = noted

        if grid is not None and source is weather:
            values, averaged = by_own_interval(weather, name, grid, quantities)
            joined.notes += [f"{name!r} is the mean since its issue, and is read as each step's own"] * averaged
            stamps = "end" if averaged or quantity == "running-mean" else stamps
            values = np.where(column.isna(), np.nan, values)
            by_version = _keeping_angles(partial(grid.join, convention=stamps), values, quantity)
            joined.archives[key] = grid.archive(by_version, delay_of(data.weather_delay))
            joined.values[key] = joined.archives[key].known(microseconds(clock.times), microseconds(clock.times))
            joined.versioned.append(key)
            continue
        if quantity == "running-mean":
            raise InputError(f"{source.path}: {name!r} is a mean since each issue, and needs an `issued` column.")
        if quantity == "counter":
            restart = quantities.restarts.get(canonical(name))
            column = _per_step(column, clock.step) if restart is None else daily_rates(column, restart, clock.step)
            # One cloudburst can outdo all other rain, so only a site's own meters are held to their usual rise.
            if is_own and not ahead:
                column = quantities.without_jumps(name, column)[0]
        how = {"convention": stamps, "snap": data.snap * clock.step if is_own else _WEATHER_SNAP}
        joined.values[key] = _keeping_angles(partial(clock.join, **how, ahead=ahead), column, quantity)
        if ahead and len(known := column.dropna().index[-2:]):
            spacing = known[-1] - known[0] if len(known) > 1 else clock.step
            joined.reach[key] = known[-1] + clock.shift(spacing, stamps, ahead) + max(spacing, clock.step)
        if key in features.public:
            # Other sites may have readings where this one has only weather.
            whole = _over(column.index, clock)
            values = _keeping_angles(partial(whole.join, **how, ahead=ahead), column, quantity)
            joined.archives[key] = WeatherArchive.without_versions(whole, values)
    return joined


def _stamps_of_weather(table: Table, name: str, earlier: Findings) -> Convention | None:
    """A model of an earlier release has learnt its weather as the stamps stand."""
    if earlier.are_of_a_run and not earlier.weather_columns:
        return table.convention
    before = earlier.weather_columns.get(name, Column())
    return table.convention or stamps_by_name(name, table.values.columns) or before.stamps


def _per_step_as(before: Column | None, energy: pd.Series, stamps: Convention | None) -> pd.Series:
    """Energy in shorter steps than the model knows, as it would be over a whole one."""
    if not (before and before.step_seconds):
        return energy
    known = energy.dropna()
    parts = before.step_seconds * 1e6 / lengths_of(known.index, stamps or "start")
    return known * np.maximum(parts.round(), 1) if np.median(parts[-3:]) >= 2 else energy


def _refuse_previous_runs(chosen: dict[str, tuple[Table, str]], preparation: Preparation, step: pd.Timedelta) -> None:
    """Such columns look like forecasts, and would serve as measurements or leak."""
    leads = {key: lead for key, (_, name) in chosen.items() if (lead := known_ahead_by(name)) is not None}
    ahead, needed = leads.keys() & {*preparation.features.known_ahead}, reach_of(preparation, step) * step
    if leads and (wrong := [key for key in ahead if leads[key] < needed] if ahead else list(leads)):
        table, name = chosen[min(wrong)]
        days = steps_within(needed + PUBLISHED_AFTER, pd.Timedelta(days=1))
        raise InputError(
            f"{table.path}: {name!r} is from Open-Meteo's previous runs, which do not say when a value was issued. "
            f"Fetch whole runs with `fl-energy weather`, or name in --known-ahead only columns of previous_day{days} "
            "or older, which every origin had."
        )


def _keeping_angles(
    join: Callable[..., np.ndarray], values: pd.Series | np.ndarray, quantity: Quantity | None
) -> np.ndarray:
    if quantity != "angle":
        return join(values)
    sine, cosine = (join(wave(np.radians(values))) for wave in (np.sin, np.cos))
    return np.degrees(np.arctan2(sine, cosine)) % 360


def _over(stamps: pd.DatetimeIndex, clock: TargetClock) -> TargetClock:
    """The same ticks, from just before the first of `stamps` to just after the last."""
    start = clock.times[0] + ((stamps[0] - clock.times[0]) // clock.step - 1) * clock.step
    return replace(clock, times=pd.date_range(start, stamps[-1] + clock.step, freq=clock.step))


def _per_step(counter: pd.Series, step: pd.Timedelta) -> pd.Series:
    known = counter.dropna()
    return counter_steps(known)[0] * (step / known.index.to_series().diff())


def _offered(table: Table, preparation: Preparation) -> list[str]:
    """In a discreet run a blank column counts too, or a site's gaps would decide the inputs of all."""
    numeric = table.numeric_columns()
    worded = {*table.complaints, *table.switches}
    return [name for name in table.values if name in numeric or (preparation.discreet and name not in worded)]


def _is_part_of_the_date(name: str, table: Table) -> bool:
    """DD is also the wind's direction."""
    return canonical(name) in _DATE_PARTS and guess_quantity(name, "", table.values[name].to_numpy()) != "angle"


def _whole_heading(wanted: str, sources: dict[str, Table]) -> str:
    nested = (table.aliases[wanted] for table in sources.values() if table.aliases.get(wanted) in sources)
    return wanted if matching_columns(wanted, list(sources)) else next(nested, wanted)


def _covariate_columns(
    tables: list[Table], not_inputs: list[str], preparation: Preparation
) -> dict[str, tuple[Table, str]]:
    """The table and column behind each covariate. Where both files have a name, the site's own counts."""
    features = preparation.features
    sources = {name: table for table in tables[::-1] for name in table.values.columns if name not in not_inputs}
    # A site's measured wind must not stand in for the forecast of it.
    forecasts = {name: table for table in tables if table.issued is not None for name in table.values.columns}
    sources |= {name: table for name, table in forecasts.items() if name not in not_inputs}
    place = " with ".join(str(table.path) for table in tables)
    chosen = {
        wanted: match_column(_whole_heading(wanted, sources), list(sources), place, f"features.{setting}")
        for setting in ("covariates", "known_ahead", "public")
        for wanted in getattr(features, setting) or []
    }
    unasked = tables if features.covariates is None else [table for table in tables if table.issued is not None]
    numeric = [name for table in unasked for name in _offered(table, preparation) if sources.get(name) is table]
    # With a column per site, the other columns are other sites' readings.
    own = [name for name in numeric if not fits_pattern(preparation.data.target or "", name)]
    own = [name for name in own if name not in chosen.values() and not _is_part_of_the_date(name, sources[name])]
    chosen |= {canonical(name): name for name in own}
    return {key: (sources[name], name) for key, name in chosen.items()}
