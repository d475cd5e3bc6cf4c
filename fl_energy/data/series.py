"""A site's readings and covariates on one regular clock."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Convention, Quantity, parse_day, parse_duration
from fl_energy.data.alignment import TargetClock
from fl_energy.data.catalog import Site
from fl_energy.data.clock import start_of_day
from fl_energy.data.columns import canonical, fits_pattern, match_column, matching_columns
from fl_energy.data.quantities import counter_steps, guess_quantity
from fl_energy.data.reading import vocabulary
from fl_energy.data.reading.table import Table
from fl_energy.data.sources import Findings, find_target, read_readings, read_weather, zone_of
from fl_energy.data.target import clock_target

# Weather is another instrument: only clock drift may pull its stamp forward.
_WEATHER_SNAP = pd.Timedelta(minutes=1)
_DATE_PARTS = vocabulary.YEAR | vocabulary.MONTH | vocabulary.DAY | vocabulary.HOUR | vocabulary.MINUTE


@dataclass(frozen=True)
class SiteSeries:
    """Runs from the first reading to `horizon` steps past the last, where only known-ahead values exist."""

    site: Site
    times: pd.DatetimeIndex
    step: pd.Timedelta
    length: int
    target_name: str
    measured: np.ndarray
    # Under the name asked for, or else the column's own in lower case; short gaps filled forward.
    covariates: dict[str, np.ndarray]
    # The covariates that are angles, in degrees.
    angles: list[str]
    zone: str | None
    findings: Findings
    # How the files were read, and how often each step of the reading took effect.
    notes: list[str]
    counts: dict[str, int]

    def local_times(self) -> pd.DatetimeIndex:
        return self.times.tz_convert(self.zone) if self.zone else self.times

    def fingerprint(self) -> str:
        """Changes with anything that a result depends on, but not with how or where the files are saved."""
        names = sorted(self.covariates)
        digest = hashlib.sha256(f"{self.site.model_dump_json(exclude={'file', 'weather', 'node'})}{names}".encode())
        for values in (self.times.asi8, self.measured, *(self.covariates[name] for name in names)):
            digest.update(np.nan_to_num(values, nan=np.inf).tobytes())
        return digest.hexdigest()


@dataclass
class _Quantities:
    """Each column's quantity: as set, else as found before, else as its training period shows."""

    preparation: Preparation
    training_end: pd.Timestamp
    found: dict[str, Quantity | None] = field(default_factory=dict)

    def of(self, table: Table, name: str) -> Quantity | None:
        for wanted, quantity in self.preparation.data.quantities.items():
            if name in matching_columns(wanted, list(table.values.columns)):
                self.found[canonical(name)] = quantity
        if canonical(name) not in self.found:
            training = table.values[name].loc[: self.training_end].to_numpy()
            self.found[canonical(name)] = guess_quantity(name, table.units.get(name, ""), training)
        return self.found[canonical(name)]


def load_series(site: Site, preparation: Preparation, earlier: Findings | None = None) -> SiteSeries:
    data, earlier = preparation.data, earlier or Findings()
    table = read_readings(site, data, earlier)
    target, zone = find_target(table, site, data), zone_of(site, data)
    weather = read_weather(site, data, earlier, table)
    tables = [table, weather] if weather else [table]
    for wanted in data.quantities:
        columns = [name for source in tables for name in source.values.columns]
        if not matching_columns(wanted, columns) and not earlier.quantities:
            match_column(wanted, columns, site.file, "data.quantities")

    quantities = _Quantities(
        preparation, _training_end(target.as_read(table), preparation, zone), dict(earlier.quantities)
    )
    convention = data.stamps or earlier.convention or table.convention
    clocked = clock_target(table, target, quantities.of, convention, zone, data)
    times = pd.date_range(clocked.values.index[0], periods=len(clocked.values) + preparation.horizon, freq=clocked.step)
    clock = TargetClock(times, clocked.step, clocked.convention, preparation.cleaning.max_gap)

    covariates, angles = {}, []
    for key, (source, name) in _covariate_columns(tables, target.name, preparation).items():
        column, quantity = source.column(name, "features.covariates"), quantities.of(source, name)
        stamps: Convention | None = convention if source is table else data.weather_stamps or source.convention
        if quantity == "counter":
            column, stamps = _counted_per_step(column, clocked.step), "end"
        joining = (
            stamps,
            data.snap * clocked.step if source is table else _WEATHER_SNAP,
            key in preparation.features.known_ahead,
        )
        if quantity == "angle":
            sine, cosine = (clock.join(wave(np.radians(column)), *joining) for wave in (np.sin, np.cos))
            covariates[key] = np.degrees(np.arctan2(sine, cosine)) % 360
            angles.append(key)
        else:
            covariates[key] = clock.join(column, *joining)

    notes = table.notes + [
        f"{name!r} is a cumulative counter, read as its rise per step"
        for _, name in target.terms
        if quantities.of(table, name) == "counter"
    ]
    notes += [f"stamps mark the {clocked.convention} of their interval"] if clocked.convention else []
    return SiteSeries(
        site=site,
        times=times,
        step=clocked.step,
        length=len(clocked.values),
        target_name=target.name,
        measured=clocked.values.reindex(times).to_numpy(),
        covariates=covariates,
        angles=angles,
        zone=zone,
        findings=Findings(
            readings=table.habits,
            weather=weather.habits if weather else earlier.weather,
            convention=clocked.convention,
            quantities=quantities.found,
        ),
        notes=notes + ([f"weather: {'; '.join(weather.notes)}"] if weather else []),
        counts={"duplicates": table.duplicates} | clocked.counts,
    )


def _training_end(target: pd.Series, preparation: Preparation, zone: str | None) -> pd.Timestamp:
    times, train = (target.dropna() if target.notna().any() else target).index, preparation.split.train
    if day := parse_day(train):
        return start_of_day(day, zone, zoned=times.tz is not None)
    span = times[-1] - times[0]
    return times[0] + (span * train if isinstance(train, float) else min(parse_duration(train), span))


def _counted_per_step(counter: pd.Series, step: pd.Timedelta) -> pd.Series:
    known = counter.dropna()
    return counter_steps(known)[0] * (step / known.index.to_series().diff())


def _covariate_columns(tables: list[Table], target: str, preparation: Preparation) -> dict[str, tuple[Table, str]]:
    """The table and column behind each covariate. Where both files have a name, the site's own counts."""
    features = preparation.features
    sources = {name: table for table in tables[::-1] for name in table.values.columns if name != target}
    place = " with ".join(str(table.path) for table in tables)
    chosen = {
        wanted: match_column(wanted, list(sources), place, f"features.{setting}")
        for setting in ("covariates", "known_ahead")
        for wanted in getattr(features, setting) or []
    }
    if features.covariates is None:
        numeric = [name for table in tables for name in table.numeric_columns() if sources.get(name) is table]
        # With a column per site, the other columns are other sites' readings.
        own = [name for name in numeric if not fits_pattern(preparation.data.target or "", name)]
        chosen |= {
            canonical(name): name for name in own if name not in chosen.values() and canonical(name) not in _DATE_PARTS
        }
    return {key: (sources[name], name) for key, name in chosen.items()}
