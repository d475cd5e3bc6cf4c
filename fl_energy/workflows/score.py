"""How a run's model, or the forecasts that were issued, did on the readings since."""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.data.features.fresh_series import every_origin, read_as_before
from fl_energy.data.features.profile import Profile
from fl_energy.data.features.site_features import SiteFeatures, site_features
from fl_energy.data.level.notes import level_warnings
from fl_energy.data.quality.site_warnings import on_broken_bounds, patchy_covariates
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.frames import DataSource
from fl_energy.data.weather.public import public_among
from fl_energy.data.windows.prepared import fit_in_force
from fl_energy.errors import InputError, listing
from fl_energy.evaluation.predictions import prediction_table
from fl_energy.evaluation.scorecard import Score, SiteScore
from fl_energy.forecasting.origins import as_instant, parse_moment
from fl_energy.forecasting.totals import TOTAL
from fl_energy.reporting.score_display import require_free, write_score
from fl_energy.workflows.fresh.fresh_means import neighbour_means
from fl_energy.workflows.fresh.issued import KEYS, Forecasts, read_issued
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_files import opened_files
from fl_energy.workflows.opened_run import Run

ISSUED = "issued"


def score(
    run: Run | str | Path,
    data: DataSource,
    method: str | None = None,
    *,
    forecasts: Forecasts | None = None,
    weather: DataSource | None = None,
    plugins: PluginFiles = (),
    since: str | datetime | None = None,
    out: str | Path | None = None,
) -> Score:
    """Replay a method on the readings since the run, or score the `forecasts` that were issued, beside the baselines.

    With `out`, also write the page and the tables to that folder, or the page alone to that .html file.
    """
    models, place = SavedModels.of(run), None if out is None else Path(out).expanduser()
    if place:
        require_free(place)
    if forecasts is not None and weather is not None:
        raise InputError("Forecasts that were issued have had their weather. Drop --weather, or --forecasts.")
    load_plugin_files(plugins)
    label = models.label_of(method) if forecasts is None else ISSUED
    scoring = _Scoring(models, label, None if since is None else parse_moment(since, "--since"), [])
    with opened_files(models, data, weather) as files:
        files.require_known(models)
        problems = dict.fromkeys(files.left_out, "No readings of it are given.") | files.absent
        young = [site.name for site in files.known if models.is_young(site.name)]
        problems |= {name: f"{name!r} had too few days. Repeat the `update` or `join` first." for name in young}
        series = scoring.read([site for site in files.known if site.name not in problems], problems)
        if not series:
            raise InputError(problems[files.known[0].name])
        sites = scoring.of_replay(series) if forecasts is None else scoring.of_issued(series, forecasts, method)
    problems |= {name: "No forecast of it has a reading yet." for name in series if name not in sites}
    notes = [f"Site {name!r} is not scored. {why}" for name, why in sorted(problems.items())]
    notes = list(map(files.in_users_words, [*notes, *files.on_unknown(models), *files.notes, *scoring.notes]))
    if not sites:
        raise InputError(f"Nothing can be scored. {' '.join(notes[-2:])} Give newer readings, or another --since.")
    result = Score.of(str(models.paths.root), label, sites, scoring.levels, notes)
    if place:
        write_score(place, result)
    return result


@dataclass
class _Scoring:
    models: SavedModels
    label: str
    since: pd.Timestamp | None
    notes: list[str]

    def __post_init__(self) -> None:
        self._layout, self._preparation = self.models.inputs_of("persistence" if self.label == ISSUED else self.label)
        self.levels = self._preparation.quantiles
        self._profiles: dict[str, Profile] = {}
        self._baselines = [one for one in self.models.labels if not self.models.store.fitted(one).task.method.scheme]
        run, tested = self.models.run, self.models.best_method if self.label == ISSUED else self.label
        metrics = run.site_metrics if run and run.stored.sites else pd.DataFrame(columns=["method", "site", "nrmse"])
        self._tested = dict(metrics[metrics["method"] == tested].set_index("site")["nrmse"])

    def read(self, sites: list[Site], problems: dict[str, str]) -> dict[str, SiteSeries]:
        found = {}
        for site in sites:
            profile = self.models.profile(site.name)
            try:
                site = site.but(weather=None) if self.label in (ISSUED, *self._baselines) else site
                series = read_as_before(site, profile, self._layout, self._preparation)
            except InputError as error:
                problems[site.name] = str(error)
                continue
            if wrong := series.counts.get("impossible"):
                self.notes.append(f"Site {site.name!r} has {wrong:,} impossible reading(s), which are not scored.")
            found[site.name], self._profiles[site.name] = series, profile
        return found

    def of_replay(self, series: dict[str, SiteSeries]) -> dict[str, SiteScore]:
        layout, preparation, scores = self._layout, self._preparation, {}
        if lacking := [name for name in layout.public_sources if name not in series]:
            raise InputError(f"The model also sees the public columns of {listing(lacking)}. Give their files too.")
        public = public_among(series.values(), layout, preparation.features.public)
        any_newer = any(one.last_stamp > self._last_stamp(one) for one in series.values())
        if not (any_newer or self.since):
            self.notes.append("No reading is newer than the run, so this is the score of its own test period.")
        read = {name: (one, self._profiles[name]) for name, one in series.items()}
        means = neighbour_means(self.models, self.label, read, list(series))
        for name, one in series.items():
            one = replace(one, neighbours=means.get(name))
            features = site_features(one, self._profiles[name], layout, preparation, public)
            origins = self._with_weather(features, features.windows.origins[self._to_replay(features, any_newer)])
            if origins.size:
                rows = self._table(self.label, features, origins)
                if layout.neighbours and (alone := int(features.lacks_neighbours(origins).sum())):
                    self.notes.append(
                        f"Site {name!r} forecasts {alone:,} origin(s) alone, without the neighbours' mean."
                    )
                start = int(features.timing(origins).first[0])
                told = level_warnings(features, discreet=False) if self.label not in self._baselines else []
                told += on_broken_bounds(features, self._last_stamp(one) + one.step)
                self.notes += [f"Site {name!r} {text}" for text in told + patchy_covariates(features, start)]
                scores[name] = self._beside_baselines(features, rows.drop(columns=["method", "lead", "actual"]))
        return {name: one for name, one in scores.items() if one}

    def of_issued(
        self, series: dict[str, SiteSeries], forecasts: Forecasts, method: str | None
    ) -> dict[str, SiteScore]:
        zoned = next(iter(series.values())).times.tz is not None
        issued, scores = read_issued(forecasts, method, zoned, self.notes), {}
        if unknown := sorted(set(issued["site"]) - {*self.models.client_of, TOTAL}):
            self.notes.append(f"The forecasts of {listing(unknown)} are of no site of the run.")
        for name, rows in issued.groupby("site"):
            if name in series:
                since = self._since(series[name])
                features = site_features(series[name], self._profiles[name], self._layout, self._preparation, {})
                scores[name] = self._beside_baselines(features, rows[rows["origin"] >= since] if since else rows)
        return {name: one for name, one in scores.items() if one}

    def _to_replay(self, features: SiteFeatures, any_newer: bool) -> np.ndarray:
        """Never the days that the model has learnt."""
        series, timing, run = features.series, features.timetable, self.models.run
        newer = np.asarray(series.times[timing.first] > self._last_stamp(series))
        if self.since is None and any_newer:
            return newer
        record = run.stored.sites.get(series.site.name) if run else None
        schedule = self.models.store.fitted("persistence").task.schedule
        start = record.periods["test"][0] if record else schedule.cuts.test if schedule.cuts and not run else None
        tested = np.asarray(series.times[timing.newest + 1] >= pd.Timestamp(start)) if start else newer
        if schedule.update:
            tested = tested & (fit_in_force(features, schedule, features.windows.origins) == 0)
        since = self._since(series)
        asked = np.asarray(timing.issued >= since) if since else tested | newer
        if (asked & ~(tested | newer)).any() and (
            note := "Days that the model has learnt are not scored."
        ) not in self.notes:
            self.notes.append(note)
        return asked & (tested | newer)

    def _with_weather(self, features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
        """Since the run, an origin without weather for half its leads had no forecast of the model's."""
        series, timing = features.series, features.timing(origins)
        weather = features.weather.at(features.lead_positions(origins), microseconds(timing.issued)[:, None])
        lacking = np.zeros(len(origins), bool)
        for name in self._layout.known_ahead:
            lacking |= np.isnan(weather[name]).mean(axis=1) > 0.5
        lacking &= np.asarray(series.times[timing.first] > self._last_stamp(series))
        if (count := int((lacking & (timing.first < series.length)).sum())) > 0:
            self.notes.append(
                f"Site {series.site.name!r} has no weather for {count:,} origin(s), so they are not scored."
            )
        return origins[~lacking]

    def _beside_baselines(self, features: SiteFeatures, rows: pd.DataFrame) -> SiteScore | None:
        series, name, features = features.series, features.series.site.name, every_origin(features, self._preparation)
        origins = features.windows.origins[features.timetable.issued.isin(rows["origin"])]
        if not origins.size:
            return None
        tables = {one: self._table(one, features, origins) for one in self._baselines if one != self.label}
        places = next(iter(tables.values()))[["site", *KEYS, "lead", "actual"]]
        scored = places.reset_index().merge(rows.drop(columns="site"), on=KEYS).dropna(subset="actual")
        measured = pd.Series(features.actual, series.times).reindex(rows["time"]).notna().sum()
        if measured > len(scored):
            self.notes.append(
                f"Site {name!r}: {measured - len(scored):,} forecasts are from origins that its readings lack."
            )
        if scored.empty:
            return None
        picks = scored.pop("index").to_numpy()
        scored.insert(0, "method", self.label)
        tables = {self.label: scored.reset_index(drop=True)} | {one: table.iloc[picks] for one, table in tables.items()}
        return SiteScore.of(features, tables, self.levels, self._tested.get(name))

    def _table(self, label: str, features: SiteFeatures, origins: np.ndarray) -> pd.DataFrame:
        return prediction_table(label, features, origins, self.models.predict(label, features, origins), self.levels)

    def _last_stamp(self, series: SiteSeries) -> pd.Timestamp:
        return pd.Timestamp(self._profiles[series.site.name].last_stamp or series.last_stamp)

    def _since(self, series: SiteSeries) -> pd.Timestamp | None:
        return self.since and as_instant(self.since, series.zone, series.times.tz is not None, "--since")
