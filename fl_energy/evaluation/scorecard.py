"""Forecasts since a run, beside the baselines: by site, by week, and the sites that have drifted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.data.features import SiteFeatures
from fl_energy.evaluation.drift import Drift, find_drift
from fl_energy.evaluation.predictions import quantile_column

# Of the range that the model knows.
_OUTSIDE = 0.25


@dataclass(frozen=True)
class SiteScore:
    predictions: pd.DataFrame
    overall: pd.DataFrame
    by_week: pd.DataFrame
    drift: list[Drift]

    @classmethod
    def of(
        cls, features: SiteFeatures, tables: Mapping[str, pd.DataFrame], levels: Sequence[float], tested: float | None
    ) -> Self:
        """`tables` predict the same measured rows, the scored method's first. It had the nRMSE `tested`."""
        (_, scored), *baselines = tables.items()
        series, profile, usual = features.series, features.profile, features.timetable.usual_leads
        positions = series.times.get_indexer(scored["time"])
        starts = series.local_times()[positions] - series.step * int(series.findings.convention == "end")
        days = starts.tz_localize(None).normalize()
        weeks = days - pd.to_timedelta(days.day_of_week, unit="D")
        keys = {"week": weeks, "lead": scored["lead"].clip(usual[0], usual[-1]).to_numpy()}
        errors = {
            label: _errors(table, levels, features.daylight[positions], profile.normaliser).assign(**keys)
            for label, table in tables.items()
        }
        actual, error = scored["actual"].to_numpy(), (scored["forecast"] - scored["actual"]).to_numpy()
        by_row = pd.DataFrame(
            {"error": error, "square": error**2, "size": np.maximum(np.abs(actual), np.abs(actual + error))}
            | {f"square {label}": (table["forecast"].to_numpy() - actual) ** 2 for label, table in baselines}
        )
        outside = pd.Series(profile.seen.is_left_by(actual, _OUTSIDE)).groupby(days).any()
        drift = find_drift(by_row.groupby(days).mean().assign(outside=outside), tested and tested * profile.normaliser)
        overall, by_week = (_scores(errors, by).assign(site=series.site.name) for by in ([], ["week"]))
        return cls(scored, overall, by_week, drift)


@dataclass(frozen=True, repr=False)
class Score:
    """docs/updates.md describes the tables."""

    run: str
    method: str
    predictions: pd.DataFrame
    by_site: pd.DataFrame
    by_week: pd.DataFrame
    drift: pd.DataFrame
    # The share of readings that the interval is meant to hold.
    nominal_coverage: float | None
    warnings: list[str]

    @classmethod
    def of(
        cls, run: str, method: str, sites: Mapping[str, SiteScore], levels: Sequence[float], warnings: list[str]
    ) -> Self:
        def joined(part: str, keys: list[str]) -> pd.DataFrame:
            table = pd.concat([getattr(site, part) for site in sites.values()], ignore_index=True)
            return table[keys + [column for column in table if column not in keys]]

        spells = [{"site": name} | asdict(one) for name, site in sites.items() for one in site.drift]
        return cls(
            run=run,
            method=method,
            predictions=joined("predictions", []),
            by_site=joined("overall", ["method", "site"]),
            by_week=joined("by_week", ["method", "site", "week"]),
            drift=pd.DataFrame(spells, columns=["site", *(field.name for field in fields(Drift))]),
            nominal_coverage=levels[-1] - levels[0] if len(levels) > 1 else None,
            warnings=warnings,
        )

    def __repr__(self) -> str:
        return f"Score({self.method!r} of {self.run!r}, {len(self.drifted)} drifted)"

    @property
    def drifted(self) -> list[str]:
        """The sites whose drift lasts to their last day."""
        return sorted(set(self.drift["site"][self.drift["current"].astype(bool)]))

    def summary(self) -> pd.DataFrame:
        """A row per method: means over sites."""
        return self.by_site.drop(columns=["site", "n"]).groupby("method", sort=False).mean()


def _errors(table: pd.DataFrame, levels: Sequence[float], by_day: np.ndarray, normaliser: float) -> pd.DataFrame:
    actual = table["actual"].to_numpy()
    error = (table["forecast"].to_numpy() - actual) / normaliser
    columns = {"square": error**2, "nmae": np.abs(error), "nmbe": error}
    if levels:
        above = (actual[:, None] - table.reindex(columns=list(map(quantile_column, levels))).to_numpy()) / normaliser
        columns["nquantile_loss"] = np.maximum(above * levels, above * (np.array(levels) - 1)).mean(axis=1)
        if len(levels) > 1:
            known = by_day & ~np.isnan(above[:, 0] + above[:, -1])
            columns["coverage"] = np.where(known, (above[:, 0] >= 0) & (above[:, -1] <= 0), np.nan)
    return pd.DataFrame(columns)


def _scores(errors: Mapping[str, pd.DataFrame], by: list[str]) -> pd.DataFrame:
    """As a run has them: for each lead, and then the mean over leads."""
    rows = pd.concat(errors, names=["method"]).reset_index("method")
    groups = rows.drop(columns=[] if by else "week").groupby([*by, "lead", "method"], sort=False)
    leads = groups.mean()
    leads.insert(0, "nrmse", np.sqrt(leads.pop("square")))
    unchanged = leads["nrmse"].xs("persistence", level="method").reindex(leads.index.droplevel("method")).to_numpy()
    leads.insert(3, "skill", 1 - leads["nrmse"] / np.where(unchanged > 0, unchanged, np.nan))
    table = leads.groupby(["method", *by], sort=False).mean()
    table.insert(0, "n", groups.size().groupby(["method", *by], sort=False).sum())
    return table.reset_index()
