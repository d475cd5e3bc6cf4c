"""Forecasts since a run, beside the baselines: by site, by week, and the sites that have drifted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.evaluation.drift import Drift, find_drift
from fl_energy.evaluation.metrics import BASELINE_SKILL, pinball, skill_over
from fl_energy.evaluation.predictions import quantile_column

# Of the range that the model knows.
_OUTSIDE = 0.25


@dataclass(frozen=True)
class SiteScore:
    predictions: pd.DataFrame
    overall: pd.DataFrame
    by_week: pd.DataFrame
    drift: list[Drift]
    # The first and the last time that is scored.
    span: tuple[pd.Timestamp, pd.Timestamp]

    @classmethod
    def of(
        cls, features: SiteFeatures, tables: Mapping[str, pd.DataFrame], levels: Sequence[float], tested: float | None
    ) -> Self:
        """`tables` predict the same measured rows, the scored method's first. It had the nRMSE `tested`."""
        (_, scored), *baselines = tables.items()
        series, profile = features.series, features.profile
        positions = series.times.get_indexer(scored["time"])
        days = series.local_days()[positions]
        weeks = days - pd.to_timedelta(days.day_of_week, unit="D")
        sizes = features.normalisers(positions)
        errors = {
            label: _errors(table, levels, features.daylight[positions], sizes).assign(week=weeks)
            for label, table in tables.items()
        }
        actual, error = scored["actual"].to_numpy(), (scored["forecast"] - scored["actual"]).to_numpy()
        by_row = pd.DataFrame(
            {"error": error, "square": error**2, "size": np.maximum(np.abs(actual), np.abs(actual + error))}
            | {f"square {label}": (table["forecast"].to_numpy() - actual) ** 2 for label, table in baselines}
        )
        by_row["capacity"] = sizes / profile.normaliser
        if len(levels) > 1:
            by_row["coverage"] = next(iter(errors.values()))["coverage"].to_numpy()
        outside = pd.Series(profile.seen.is_left_by(actual, _OUTSIDE)).groupby(days).any()
        by_day, promised = by_row.groupby(days).mean().assign(outside=outside), nominal_coverage(levels)
        drift = find_drift(by_day, tested and tested * profile.normaliser, promised)
        overall, by_week = (_scores(errors, by).assign(site=series.site.name) for by in ([], ["week"]))
        return cls(scored, overall, by_week, drift, (scored["time"].min(), scored["time"].max()))


@dataclass(frozen=True, repr=False)
class Score:
    """docs/reference/updates.md describes the tables."""

    run: str
    method: str
    predictions: pd.DataFrame
    by_site: pd.DataFrame
    by_week: pd.DataFrame
    drift: pd.DataFrame
    # The share of readings that the interval is meant to hold.
    nominal_coverage: float | None
    warnings: list[str]
    span: tuple[pd.Timestamp, pd.Timestamp]
    # Of a run with a total: its scores and costs, by method and series. The other tables have its rows too.
    total: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(
        cls, run: str, method: str, sites: Mapping[str, SiteScore], levels: Sequence[float], warnings: list[str]
    ) -> Self:
        def joined(part: str, keys: list[str]) -> pd.DataFrame:
            table = pd.concat([getattr(site, part) for site in sites.values()], ignore_index=True)
            return table[keys + [column for column in table if column not in keys]]

        spells = [{"site": name} | asdict(one) for name, site in sites.items() for one in site.drift]
        by_site, by_week = joined("overall", ["method", "site"]), joined("by_week", ["method", "site", "week"])
        best = _best_baseline(by_site, method)
        for table, keys in ((by_site, ["site"]), (by_week, ["site", "week"])):
            table[BASELINE_SKILL] = skill_over(table, best, keys)
        return cls(
            run=run,
            method=method,
            predictions=joined("predictions", []),
            by_site=by_site,
            by_week=by_week,
            drift=pd.DataFrame(spells, columns=["site", *(one.name for one in fields(Drift))]),
            nominal_coverage=nominal_coverage(levels),
            warnings=warnings,
            span=(min(site.span[0] for site in sites.values()), max(site.span[1] for site in sites.values())),
        )

    def with_total(self, scores: pd.DataFrame, by_week: pd.DataFrame, predictions: pd.DataFrame) -> Self:
        def added(own: pd.DataFrame, more: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
            more = more.assign(**{BASELINE_SKILL: skill_over(more, self.best_baseline, keys)})
            return pd.concat([own, more.reindex(columns=own.columns)], ignore_index=True)

        return replace(
            self,
            total=scores,
            by_site=added(self.by_site, scores, ["site"]),
            by_week=added(self.by_week, by_week, ["site", "week"]),
            predictions=pd.concat([one for one in (self.predictions, predictions) if len(one)], ignore_index=True),
        )

    def of_sites(self) -> Self:
        """Without the total's rows."""
        if self.total.empty:
            return self
        tables = {name: getattr(self, name) for name in ("by_site", "by_week", "predictions")}
        own: dict[str, Any] = {name: one[~one["site"].isin(self.total["site"])] for name, one in tables.items()}
        return replace(self, **own, total=pd.DataFrame())

    def __repr__(self) -> str:
        return f"Score({self.method!r} of {self.run!r}, {len(self.drifted)} drifted)"

    @property
    def drifted(self) -> list[str]:
        """The sites whose drift lasts to their last day."""
        return sorted(set(self.drift["site"][self.drift["current"].astype(bool)]))

    @property
    def best_baseline(self) -> str:
        return _best_baseline(self.of_sites().by_site, self.method)

    def summary(self) -> pd.DataFrame:
        """A row per method: means over sites."""
        return self.of_sites().by_site.drop(columns=["site", "n"]).groupby("method", sort=False).mean()


def nominal_coverage(levels: Sequence[float]) -> float | None:
    return levels[-1] - levels[0] if len(levels) > 1 else None


def _best_baseline(by_site: pd.DataFrame, scored: str) -> str:
    return str(by_site.groupby("method", sort=False)["nrmse"].mean().drop(scored).idxmin())


def _errors(table: pd.DataFrame, levels: Sequence[float], daylight: np.ndarray, sizes: np.ndarray) -> pd.DataFrame:
    actual = table["actual"].to_numpy()
    error = (table["forecast"].to_numpy() - actual) / sizes
    columns = {"square": error**2, "nmae": np.abs(error), "nmbe": error}
    if levels:
        above = (actual[:, None] - table.reindex(columns=list(map(quantile_column, levels))).to_numpy()) / sizes[
            :, None
        ]
        columns["nquantile_loss"] = pinball(above, np.array(levels)).mean(axis=1)
        if len(levels) > 1:
            known = daylight & ~np.isnan(above[:, 0] + above[:, -1])
            columns["coverage"] = np.where(known, (above[:, 0] >= 0) & (above[:, -1] <= 0), np.nan)
    return pd.DataFrame(columns)


def _scores(errors: Mapping[str, pd.DataFrame], by: list[str]) -> pd.DataFrame:
    """As a run has them: of all rows together."""
    rows = pd.concat(errors, names=["method"]).reset_index("method")
    groups = rows.drop(columns=[] if by else "week").groupby(["method", *by], sort=False)
    table = groups.mean()
    table.insert(0, "nrmse", np.sqrt(table.pop("square")))
    table.insert(0, "n", groups.size())
    table = table.reset_index()
    table.insert(table.columns.get_loc("nmbe") + 1, "skill", skill_over(table, "persistence", by))
    return table
