"""The columns beside a site's target, each brought to its clock."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Convention, Quantity
from fl_energy.data.series.alignment import TargetClock
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.quantities import Quantities, counter_steps
from fl_energy.data.series.timetable import delay_of
from fl_energy.data.weather.accumulation import daily_rates
from fl_energy.data.weather.archive import IssueGrid, WeatherArchive
from fl_energy.readers import vocabulary
from fl_energy.readers.columns import canonical, fits_pattern, match_column
from fl_energy.readers.table import Table

# Weather is another instrument: only clock drift may pull its stamp forward.
_WEATHER_SNAP = pd.Timedelta(minutes=1)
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


def join_covariates(
    tables: list[Table], target: str, clock: TargetClock, own_stamps: Convention | None, quantities: Quantities
) -> Covariates:
    """The site's own table comes first."""
    preparation, weather = quantities.preparation, tables[-1]
    data, features, joined = preparation.data, preparation.features, Covariates()
    grid = None if weather.issued is None else IssueGrid(weather.issued, weather.values.index, clock)
    for key, (source, name) in _covariate_columns(tables, target, preparation).items():
        ahead, joined.headings[key] = key in features.known_ahead, name
        column, quantity = source.column(name, "features.covariates"), quantities.of(source, name, ahead)
        stamps: Convention | None = own_stamps if source is tables[0] else data.weather_stamps or source.convention
        restart = quantities.restarts.get(canonical(name))
        if quantity == "counter":
            stamps = "end"
            joined.notes += [f"{name!r} accumulates, and is read as its rise per step"] * ahead
        if quantity == "angle":
            joined.angles.append(key)

        if grid is not None and source is weather:
            values = grid.rates(column.to_numpy()) if quantity == "counter" else column.to_numpy()
            by_version = _keeping_angles(partial(grid.join, convention=stamps), values, quantity)
            joined.archives[key] = grid.archive(by_version, delay_of(data.weather_delay))
            joined.values[key] = joined.archives[key].known(microseconds(clock.times), microseconds(clock.times))
            joined.versioned.append(key)
            continue
        if quantity == "counter":
            column = _per_step(column, clock.step) if restart is None else daily_rates(column, restart, clock.step)
            # One cloudburst can outdo all other rain, so only a site's own meters are held to their usual rise.
            if source is tables[0] and not ahead:
                column = quantities.without_jumps(name, column)[0]
        how = {"convention": stamps, "snap": data.snap * clock.step if source is tables[0] else _WEATHER_SNAP}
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
    return [name for name in table.values if name in numeric or (preparation.discreet and name not in table.complaints)]


def _covariate_columns(tables: list[Table], target: str, preparation: Preparation) -> dict[str, tuple[Table, str]]:
    """The table and column behind each covariate. Where both files have a name, the site's own counts."""
    features = preparation.features
    sources = {name: table for table in tables[::-1] for name in table.values.columns if name != target}
    # A site's measured wind must not stand in for the forecast of it.
    forecasts = {name: table for table in tables if table.issued is not None for name in table.values.columns}
    sources |= {name: table for name, table in forecasts.items() if name != target}
    place = " with ".join(str(table.path) for table in tables)
    chosen = {
        wanted: match_column(wanted, list(sources), place, f"features.{setting}")
        for setting in ("covariates", "known_ahead", "public")
        for wanted in getattr(features, setting) or []
    }
    unasked = tables if features.covariates is None else [table for table in tables if table.issued is not None]
    numeric = [name for table in unasked for name in _offered(table, preparation) if sources.get(name) is table]
    # With a column per site, the other columns are other sites' readings.
    own = [name for name in numeric if not fits_pattern(preparation.data.target or "", name)]
    chosen |= {
        canonical(name): name for name in own if name not in chosen.values() and canonical(name) not in _DATE_PARTS
    }
    return {key: (sources[name], name) for key, name in chosen.items()}
