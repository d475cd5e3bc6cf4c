"""A site's readings and covariates on one regular clock."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.config import DateOrder, Preparation
from fl_energy.data.clock import latest_known, regular_clock, usual_step
from fl_energy.data.columns import canonical, match_column
from fl_energy.data.reading.options import ReadOptions
from fl_energy.data.reading.table import Table, read_table
from fl_energy.data.sites import Site
from fl_energy.errors import InputError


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
    zone: str | None
    date_orders: dict[str, DateOrder | None]

    def fingerprint(self) -> str:
        """Changes with anything that a result depends on, but not with how or where the files are saved."""
        facts = self.site.model_dump_json(exclude={"file", "weather"})
        digest = hashlib.sha256(f"{facts}{sorted(self.covariates)}".encode())
        for values in (self.times.asi8, self.measured, *(self.covariates[name] for name in sorted(self.covariates))):
            digest.update(np.nan_to_num(values, nan=np.inf).tobytes())
        return digest.hexdigest()


def load_series(
    site: Site, preparation: Preparation, usual_date_orders: dict[str, DateOrder | None] | None = None
) -> SiteSeries:
    data, usual = preparation.data, usual_date_orders or {}
    zone = site.timezone or data.timezone
    table = read_table(site.file, ReadOptions(zone, data.date_order, usual.get("file")))
    target = table.column(data.target or "", "--target")
    if target.isna().all():
        raise InputError(f"{site.file}: column {target.name!r} holds no values. Choose another --target.")
    step = usual_step(table)
    clock = regular_clock(table, step)
    clock = clock[(clock >= target.first_valid_index()) & (clock <= target.last_valid_index())]
    times = pd.date_range(clock[0], periods=len(clock) + preparation.horizon, freq=step)

    tables = {"file": table}
    if site.weather:
        options = ReadOptions(data.weather_timezone or zone, data.weather_date_order, usual.get("weather"), True)
        tables["weather"] = read_table(site.weather, options)
        _check_same_clock(table, tables["weather"])
    return SiteSeries(
        site=site,
        times=times,
        step=step,
        length=len(clock),
        target_name=str(target.name),
        measured=target.reindex(times).to_numpy(),
        covariates=_join_covariates(list(tables.values()), str(target.name), times, preparation),
        zone=zone,
        date_orders={role: source.date_order for role, source in tables.items()},
    )


def _check_same_clock(readings: Table, weather: Table) -> None:
    for table, other, flag in ((readings, weather, "--timezone"), (weather, readings, "--weather-timezone")):
        if table.values.index.tz is None and other.values.index.tz is not None:
            raise InputError(f"{table.path} has no time zone, so it cannot be lined up with {other.path}. Give {flag}.")


def _join_covariates(
    tables: list[Table], target_name: str, times: pd.DatetimeIndex, preparation: Preparation
) -> dict[str, np.ndarray]:
    features = preparation.features
    sources = {name: table for table in tables for name in table.values.columns if name != target_name}
    place = " with ".join(str(table.path) for table in tables)
    chosen = {
        wanted: match_column(wanted, list(sources), place, f"features.{setting}")
        for setting in ("covariates", "known_ahead")
        for wanted in getattr(features, setting) or []
    }
    if features.covariates is None:
        # Words, such as a weather description, are no covariate. A stray word among numbers is a fault.
        numeric = [
            name
            for name, table in sources.items()
            if name not in table.complaints or table.values[name].notna().mean() > 0.5
        ]
        chosen |= {canonical(name): name for name in numeric if name not in chosen.values()}
    step = times[1] - times[0]
    lifetime = {id(table): max(usual_step(table), step) for table in tables}
    return {
        key: latest_known(
            sources[name].column(name, "features.covariates"),
            times,
            lifetime[id(sources[name])] * (preparation.data.max_gap + 1) - pd.Timedelta(1, "us"),
        )
        for key, name in chosen.items()
    }
