"""A site's readings and covariates on one regular clock."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation, as_formula
from fl_energy.config.values import parse_day, parse_duration
from fl_energy.data.features.neighbour_means import MOST_MEANS, NeighbourMean
from fl_energy.data.series.alignment import TargetClock
from fl_energy.data.series.as_the_run import at_the_runs_step, has_finer_steps, with_output_positive
from fl_energy.data.series.clock import coarser_stamps, grid_offsets, start_of_day, steps_within, tick_of
from fl_energy.data.series.covariates import join_covariates
from fl_energy.data.series.left_out import switch_columns, without_ignored
from fl_energy.data.series.quantities import Quantities
from fl_energy.data.series.readings import Readings
from fl_energy.data.series.sources import Column, Findings, find_target, read_readings, read_weather, zone_of
from fl_energy.data.series.target import ClockedTarget, clock_target
from fl_energy.data.series.timetable import reach_of
from fl_energy.data.sites.catalog import Site
from fl_energy.data.weather.archive import WeatherArchive
from fl_energy.errors import InputError
from fl_energy.memo import memoised
from fl_energy.readers.columns import match_column
from fl_energy.readers.table import Table

_PLACES = {"file", "parts", "weather", "node", "group", "ignore"}
_DEVICE = {"device_speed", "device_bandwidth", "device_away"}


@dataclass(frozen=True)
class SiteSeries:
    """Runs from the first reading to as far past the last as a forecast reaches."""

    site: Site
    times: pd.DatetimeIndex
    step: pd.Timedelta
    # The steps up to the last reading.
    length: int
    target_name: str
    readings: Readings
    # These two, `versioned`, `archives` and `reach` are as in `Covariates`.
    covariates: dict[str, np.ndarray]
    angles: list[str]
    zone: str | None
    findings: Findings
    # How the files were read, and how often each step of the reading took effect.
    notes: list[str]
    counts: dict[str, int]
    versioned: list[str] = field(default_factory=list)
    archives: dict[str, WeatherArchive] = field(default_factory=dict)
    reach: dict[str, pd.Timestamp] = field(default_factory=dict)
    neighbours: NeighbourMean | None = None
    # The file's own names for the columns that were read.
    target_headings: list[str] = field(default_factory=list)
    covariate_headings: dict[str, str] = field(default_factory=dict)
    # The covariates whose unit is stated, and was when the run read them.
    stated_units: list[str] = field(default_factory=list)

    @property
    def measured(self) -> np.ndarray:
        return self.readings.final

    def with_values(self, values: np.ndarray) -> "SiteSeries":
        return replace(self, readings=replace(self.readings, final=values, provisional=None))

    def without_flat_lines(self) -> "SiteSeries":
        """Those that its readings have shown by their end."""
        return replace(self, readings=self.readings.without(self.readings.stuck_from < self.length))

    @property
    def last_stamp(self) -> pd.Timestamp:
        return self.times[self.length - 1]

    def on(self, clock: pd.DatetimeIndex, length: int) -> "SiteSeries":
        """On another stretch of the same ticks, as it was when the first `length` readings of that had arrived."""
        places = np.arange(len(clock)) + (clock[0] - self.times[0]) // self.step
        inside = (places >= 0) & (places < len(self.times))

        def moved(values: np.ndarray) -> np.ndarray:
            return np.where(inside, values.take(places, mode="clip"), np.nan)

        readings = self.readings.each(moved).until(length - 1)
        covariates = {name: moved(values) for name, values in self.covariates.items()}
        return replace(self, times=clock, length=length, readings=readings, covariates=covariates)

    def neighbour_means(self) -> np.ndarray:
        """The region's first, by step: what the others had read when that step's own reading came."""
        if self.neighbours is None:
            return np.full((MOST_MEANS, len(self.times)), np.nan)
        return self.neighbours.at(self.times, self.findings.convention)

    def local_times(self) -> pd.DatetimeIndex:
        return self.times.tz_convert(self.zone) if self.zone else self.times

    def local_days(self) -> pd.DatetimeIndex:
        """The day of each reading, without a zone. One that ends at midnight is of the day before."""
        return _days_of(self.within_steps())

    def within_steps(self) -> pd.DatetimeIndex:
        """For each reading, a local time within its interval."""
        return self.local_times() - self.step / 2 if self.findings.convention == "end" else self.local_times()

    def fingerprint(self) -> str:
        """Changes with anything that a result depends on, but not with how or where the files are saved."""
        names = sorted(self.covariates)
        digest = hashlib.sha256(
            f"{self.site.model_dump_json(exclude=_PLACES | _DEVICE)}{names}{self.site.device or ''}".encode()
        )
        parts = [self.times.asi8, self.measured, *(self.covariates[name] for name in names)]
        for archive in map(self.archives.__getitem__, sorted(self.archives)):
            parts += [archive.available, archive.first, archive.values]
        for values in parts:
            digest.update(np.nan_to_num(values, nan=np.inf).tobytes())
        return digest.hexdigest()


@memoised
def _days_of(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.tz_localize(None).normalize()


def load_series(
    site: Site,
    preparation: Preparation,
    earlier: Findings | None = None,
    until: pd.Timestamp | None = None,
    tick: pd.Timestamp | None = None,
    step: pd.Timedelta | None = None,
) -> SiteSeries:
    """With `until`, the clock goes on as if there were readings up to then. `tick` and `step` are a run's."""
    data, earlier = preparation.data, earlier or Findings()
    tables = _read_tables(site, preparation, earlier)
    table = tables[0]
    site = site.but(timezone=table.local_zone) if table.local_zone else site
    target, zone = find_target(table, site, data), zone_of(site, data)
    training_end = _training_end(target.as_read(table), preparation, zone)
    quantities = Quantities(earlier, preparation, training_end)
    convention = data.stamps or earlier.convention or table.convention
    if step and not data.resample and has_finer_steps(target.as_read(table).dropna().index, step):
        clocked = at_the_runs_step(table, target, quantities, convention, zone, tick, step)
    else:
        clocked = clock_target(table, target, quantities, convention, zone, tick, data)
    clocked = with_output_positive(clocked, table, data.kind, earlier)
    clocked = without_ignored(clocked, table, data.ignore + site.ignore, zone)
    series = _series_of(site, tables, clocked, quantities, until)
    headings = [heading for _, heading in target.terms]
    columns = {heading: Column.of(table, heading) for heading in headings} | series.findings.columns
    return replace(series, target_headings=headings, findings=series.findings.but(columns=columns))


def weather_series(
    site: Site, preparation: Preparation, earlier: Findings, step: pd.Timedelta, tick: pd.Timestamp | None
) -> SiteSeries:
    """For a model that needs no readings: the clock runs over all the weather, and there may be none."""
    data, tables = preparation.data, _read_tables(site, preparation, earlier)
    first, last = min(one.values.index.min() for one in tables), max(one.values.index.max() for one in tables)
    own, wanted = tables[0].values, site.target or data.target or ""
    terms = [term for formula in filter(None, [*data.derived.values(), as_formula(wanted)]) for term in formula.add]
    columns = [name for term in (wanted, *terms) for name in tables[0].matching(term)]
    read = own[columns].dropna(how="all").index
    convention = data.stamps or earlier.convention
    # The last reading says which origin is next. Nothing else of them is used.
    anchor = read[-1:] if len(read) else own.index[:1]
    if data.resample and convention:
        anchor = coarser_stamps(anchor, step, convention, zone_of(site, data))
    elif step > pd.Timedelta(hours=1):
        anchor -= grid_offsets(anchor, tick_of(anchor, step, data.snap, None, tick), step)
    elif tick is not None and (tick.tz is None) == (anchor.tz is None):
        anchor -= grid_offsets(anchor, tick, step)
    steps_back = steps_within(anchor[0] - first + pd.Timedelta(days=2), step) + reach_of(preparation, step)
    start = anchor[0] - steps_back * step
    blank = pd.Series(np.nan, pd.date_range(start, anchor[0] if len(read) else start, freq=step))
    clocked = ClockedTarget((columns or [wanted])[0], blank, step, earlier.convention)
    return _series_of(site, tables, clocked, Quantities(earlier, preparation, last), until=last)


def blank_series(site: Site, preparation: Preparation, earlier: Findings, times: pd.DatetimeIndex) -> SiteSeries:
    """For a site whose readings are not to be had: its weather alone, if it has any."""
    table = Table(site.file, pd.DataFrame(index=times[:0]), np.zeros(0, int), dialect=earlier.readings)
    weather = read_weather(site, preparation.data, earlier, table)
    clocked = ClockedTarget("", pd.Series(np.nan, times), times[1] - times[0], earlier.convention)
    quantities = Quantities(earlier, preparation, times[-1])
    return _series_of(site, [table, weather] if weather else [table], clocked, quantities)


def _read_tables(site: Site, preparation: Preparation, earlier: Findings) -> list[Table]:
    """The readings, and the weather if the site has any."""
    data = preparation.data
    table = read_readings(site, data, earlier)
    weather = read_weather(site.but(timezone=site.timezone or table.local_zone), data, earlier, table)
    tables = [table, weather] if weather else [table]
    for wanted in data.quantities:
        columns = [name for source in tables for name in source.values.columns]
        if not any(source.matching(wanted) for source in tables) and not earlier.quantities:
            match_column(wanted, columns, site.file, "data.quantities")
    if data.weather_delay and tables[-1].issued is None:
        raise InputError(
            f"{site.weather or site.file} does not say when its weather was issued, so --weather-delay cannot apply. "
            "Give a weather file with an `issued` column."
        )
    return tables


def _series_of(
    site: Site, tables: list[Table], clocked: ClockedTarget, quantities: Quantities, until: pd.Timestamp | None = None
) -> SiteSeries:
    preparation, earlier, (table, *weather) = quantities.preparation, quantities.earlier, tables
    data, start, step = preparation.data, clocked.values.index[0], clocked.step
    steps = max(len(clocked.values), (until - start) // step + 1 if until else 0)
    times = pd.date_range(start, periods=steps + reach_of(preparation, step), freq=step)
    clock = TargetClock(times, step, clocked.convention, preparation.cleaning.max_gap)
    own_stamps = data.stamps or earlier.convention or table.convention
    switches = switch_columns(table, data.ignore + site.ignore) if clocked.values.notna().any() else []
    covariates = join_covariates(tables, [clocked.name, *switches], clock, own_stamps, quantities)
    notes = table.notes + clocked.notes + covariates.notes
    notes += [f"stamps mark the {clocked.convention} of their interval"] if clocked.convention else []
    provisional = None if clocked.provisional is None else clocked.provisional.reindex(times).to_numpy()
    return SiteSeries(
        site=site,
        times=times,
        step=step,
        length=len(clocked.values),
        target_name=clocked.name,
        readings=Readings(clocked.values.reindex(times).to_numpy(float), provisional),
        covariates=covariates.values,
        angles=covariates.angles,
        zone=zone_of(site, data),
        findings=Findings(
            readings=table.dialect,
            weather=weather[0].dialect if weather else earlier.weather,
            convention=clocked.convention,
            quantities=quantities.found,
            restarts=quantities.restarts,
            rises=quantities.rises,
            head_starts=quantities.head_starts,
            columns=covariates.columns,
            weather_columns=covariates.weather_columns,
            hold=clocked.hold,
            negated=clocked.negated,
        ),
        notes=notes + [f"weather: {'; '.join(one.notes)}" for one in weather],
        counts={"duplicates": table.duplicates} | clocked.counts,
        versioned=covariates.versioned,
        archives=covariates.archives,
        reach=covariates.reach,
        covariate_headings=covariates.headings,
        stated_units=covariates.stated,
    )


def _training_end(target: pd.Series, preparation: Preparation, zone: str | None) -> pd.Timestamp:
    times, train = (target.dropna() if target.notna().any() else target).index, preparation.split.train
    if day := parse_day(train):
        return start_of_day(day, zone, zoned=times.tz is not None)
    span = times[-1] - times[0]
    return times[0] + (span * train if isinstance(train, float) else min(parse_duration(train), span))
