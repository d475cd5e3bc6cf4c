"""What inspecting finds, site by site and across them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.inspection import suspects
from fl_energy.data.inspection.autocorrelation import autocorrelation, suggested_window
from fl_energy.data.inspection.suspects import level_and_density, standing_apart
from fl_energy.data.quality.site_warnings import leak_warning
from fl_energy.data.series.clock import describe_step
from fl_energy.data.series.site_series import SiteSeries, load_series
from fl_energy.data.series.sources import Findings, read_readings, read_weather
from fl_energy.data.sites.catalog import Site
from fl_energy.data.weather.derived import measure_of
from fl_energy.data.windows.split import Extent
from fl_energy.readers.table import Table

_PLOTTED_POINTS = 1500
_MAX_LAG = 600


@dataclass(frozen=True)
class SiteExamination:
    """Holds summaries only, so that many sites fit in memory."""

    name: str
    facts: dict[str, Any]
    read_as: list[str]
    findings: list[str]
    level: float
    density: np.ndarray
    autocorrelation: pd.Series
    # Minimum, mean and maximum over stretches of time, and the mean by hour of day.
    outline: pd.DataFrame
    typical_day: pd.Series


@dataclass(frozen=True)
class Inspection:
    examined: list[SiteExamination]
    # By site: what looks wrong, and why it cannot be read at all.
    findings: dict[str, list[str]]
    unusable: dict[str, str]

    @classmethod
    def of(cls, examined: list[SiteExamination], unusable: dict[str, str]) -> "Inspection":
        apart = standing_apart({one.name: one.level for one in examined}, {one.name: one.density for one in examined})
        findings = {one.name: one.findings + [f"Stands apart: {why}." for why in apart[one.name]] for one in examined}
        return cls(examined, findings, unusable)

    @property
    def sites(self) -> pd.DataFrame:
        return pd.DataFrame(
            [one.facts for one in self.examined], pd.Index([one.name for one in self.examined], name="site")
        )

    @property
    def read_as(self) -> dict[str, list[str]]:
        return {one.name: one.read_as for one in self.examined}

    @property
    def suggested_window(self) -> int:
        return int(np.ceil(self.sites["window"].median()))


def examine_site(site: Site, preparation: Preparation) -> SiteExamination:
    series = load_series(site, preparation)
    table = read_readings(site, preparation.data, Findings())
    columns = table.numeric_columns()
    values = pd.Series(series.measured, series.times)[: series.length]
    # From the training period, so that choosing the window is no tuning on the test period.
    training = values.to_numpy()[: max(Extent.of(series).steps_of(preparation.split.train), 2)]
    day = max(pd.Timedelta(days=1) // series.step, 7)
    correlations = autocorrelation(training, min(2 * day + day // 4, _MAX_LAG, len(training) // 2))
    gaps = suspects.gaps(series)
    facts = {
        "target": series.target_name,
        "first": values.index[0],
        "last": values.index[-1],
        "step": describe_step(series.step),
        "readings": int(values.count()),
        "missing": int(values.isna().sum()),
        "gaps": len(gaps),
        **series.counts,
        "window": suggested_window(correlations, len(training), longest=day + day // 12),
    }
    findings = _findings(series, gaps, preparation)
    findings += _suspected_codes(table, "data.format.missing")
    if weather := read_weather(site, preparation.data, Findings(), table):
        findings += _suspected_codes(weather, "data.weather_format.missing")
    if leak := leak_warning(series, preparation.features.known_ahead, len(training)):
        findings.append(leak)
    if estimated := series.counts["estimated"]:
        findings.append(f"Estimated readings: {estimated:,}. They count as missing.")
    local = series.local_times()[: series.length]
    stretches = np.arange(series.length) // -(-series.length // _PLOTTED_POINTS)
    outline = values.groupby(stretches).agg(["min", "mean", "max"])
    return SiteExamination(
        site.name,
        facts,
        [*series.notes, f"columns: {', '.join(columns)}"],
        findings,
        *level_and_density(values.to_numpy()),
        pd.Series(correlations),
        outline.set_axis(values.index[np.searchsorted(stretches, outline.index)]),
        values.groupby(local.hour + local.minute // 15 / 4).mean(),
    )


def _suspected_codes(table: Table, setting: str) -> list[str]:
    return [
        f"Suspected code for a missing value: {name!r} is {code:.12g} on {count:,} rows, far from all other values. "
        f"If it is one, list it in {setting}."
        for name in table.numeric_columns()
        for code, count in suspects.codes(table.values[name].to_numpy()).items()
    ]


def _as_if_known_ahead(series: SiteSeries, preparation: Preparation) -> SiteSeries:
    """A past-only covariate waits until it is known, and so is late whatever its clock."""
    ahead = preparation.features.known_ahead
    if not (past := [name for name in series.covariates if measure_of(name) and name not in ahead + series.versioned]):
        return series
    features = preparation.features.but(known_ahead=ahead + past)
    return load_series(series.site, preparation.but(features=features), series.findings)


def _findings(series: SiteSeries, gaps: list[suspects.Stretch], preparation: Preparation) -> list[str]:
    long_gaps = [gap for gap in gaps if gap.length > preparation.cleaning.max_gap * series.step]
    findings = [
        f"{title}: {len(found)}; the longest is {max(found, key=lambda stretch: stretch.length)}."
        for title, found in (
            ("Gaps too long to fill", long_gaps),
            ("Suspected outages", suspects.outages(series)),
            ("Stuck values", suspects.stuck_values(series)),
        )
        if found
    ]
    if shifts := suspects.clock_shifts(series, preparation.data.kind):
        listed = [f"{hours:+g} h around {day:%Y-%m-%d}" for day, hours in shifts[:6]] + ["more"] * (len(shifts) > 6)
        findings.append(f"Suspected clock shifts: {', '.join(listed)}. Summer time looks like this: check --timezone.")
    if lag := suspects.covariate_lag(_as_if_known_ahead(series, preparation), preparation.data.kind):
        name, hours = lag
        findings.append(
            f"Suspected clock offset: {name!r} follows the target best {abs(hours):g} h "
            f"{'later' if hours > 0 else 'earlier'}. Check the time zones, --stamps and data.weather_stamps."
            + " Panels that face east or west look like this too."
            * (preparation.data.kind == "pv")
        )
    return findings
