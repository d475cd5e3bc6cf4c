"""The scores, since a run, of the sites whose files and models are on this machine."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fl_energy.data.features.fresh_series import every_origin, read_as_before
from fl_energy.data.features.profile import Profile
from fl_energy.data.features.site_features import SiteFeatures, site_features
from fl_energy.data.level.notes import level_warnings
from fl_energy.data.quality.site_warnings import covariates_in_another_unit, on_broken_bounds, patchy_covariates
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.sites.catalog import Site
from fl_energy.data.weather.public import public_among
from fl_energy.data.windows.prepared import fit_in_force
from fl_energy.errors import InputError, listing
from fl_energy.evaluation.predictions import prediction_columns
from fl_energy.evaluation.scorecard import SiteScore
from fl_energy.forecasting.community.terms import SitePast
from fl_energy.forecasting.origins import as_instant
from fl_energy.runs.stored_models import load_weights
from fl_energy.runs.total_names import TOTAL
from fl_energy.workflows.fresh.fresh_means import neighbour_means
from fl_energy.workflows.fresh.issued import KEYS, Forecasts, read_issued
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_files import SiteFiles

ISSUED = "issued"


@dataclass
class Replay:
    models: SavedModels
    label: str
    since: pd.Timestamp | None
    notes: list[str] = field(default_factory=list)
    # Whether any site, here or elsewhere, has readings that are newer than the run.
    any_newer: bool = False

    def __post_init__(self) -> None:
        self._layout, self._preparation = self.models.inputs_of("persistence" if self.label == ISSUED else self.label)
        self.levels = self._preparation.quantiles
        self._profiles: dict[str, Profile] = {}
        self._baselines = [one for one in self.models.labels if not self.models.store.fitted(one).task.method.scheme]
        self._tested = self.models.tested_nrmse(self.models.best_method if self.label == ISSUED else self.label)
        # Whether a site here has.
        self.has_newer = False
        self.issued: pd.DataFrame | None = None

    def of(self, files: SiteFiles, forecasts: Forecasts | None, method: str | None) -> dict[str, SiteScore]:
        """`method` chooses among the `forecasts`. Afterwards, `notes` say why a site is not scored."""
        files.require_known(self.models)
        problems = dict.fromkeys(files.left_out, "No readings of it are given.") | files.absent
        young = [site.name for site in files.known if self.models.is_young(site.name)]
        problems |= {name: f"{name!r} had too few days. Repeat the `update` or `join` first." for name in young}
        series = self._read([site for site in files.known if site.name not in problems], problems)
        if not series:
            raise InputError(problems[files.known[0].name])
        self.has_newer = any(one.last_stamp > self._last_stamp(one) for one in series.values())
        sites = self._of_replay(series) if forecasts is None else self._of_issued(series, forecasts, method)
        problems |= {name: "No forecast of it has a reading yet." for name in series if name not in sites}
        notes = [f"Site {name!r} is not scored. {why}" for name, why in sorted(problems.items())]
        self.notes = list(
            map(files.in_users_words, [*notes, *files.on_unknown(self.models), *files.notes, *self.notes])
        )
        return sites

    def from_origins(
        self, files: SiteFiles, origins: pd.Series, baselines: Sequence[str]
    ) -> Iterator[tuple[SiteSeries, list[pd.DataFrame]]]:
        """For each site that can be read: the forecasts from those of the origins that it can replay."""
        layout, preparation = self._layout, self._preparation
        series = self._read([site for site in files.known if site.name not in files.absent], {})
        public = public_among(series.values(), layout, preparation.features.public)
        read = {name: (one, self._profiles[name]) for name, one in series.items()}
        means = {} if self.label == ISSUED else neighbour_means(self.models, self.label, read, list(series))
        for name, (one, profile) in read.items():
            features = site_features(replace(one, neighbours=means.get(name)), profile, layout, preparation, public)
            by_label = dict.fromkeys(baselines, every_origin(features, preparation)) if baselines else {}
            tables = []
            for label, own in (by_label | ({} if self.label == ISSUED else {self.label: features})).items():
                chosen = own.windows.origins[own.timetable.issued.isin(origins)]
                chosen = self._with_weather(own, chosen) if own is features and chosen.size else chosen
                tables += [self._table(label, own, chosen)] if chosen.size else []
            yield features.series, tables

    def _read(self, sites: list[Site], problems: dict[str, str]) -> dict[str, SiteSeries]:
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

    def _of_replay(self, series: dict[str, SiteSeries]) -> dict[str, SiteScore]:
        layout, preparation, scores = self._layout, self._preparation, {}
        if lacking := [name for name in layout.public_sources if name not in series]:
            raise InputError(f"The model also sees the public columns of {listing(lacking)}. Give their files too.")
        public = public_among(series.values(), layout, preparation.features.public)
        any_newer = self.any_newer or self.has_newer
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
                told += covariates_in_another_unit(features, start)
                self.notes += [f"Site {name!r} {text}" for text in told + patchy_covariates(features, start)]
                scores[name] = self._beside_baselines(features, rows.drop(columns=["method", "lead", "actual"]))
        return {name: one for name, one in scores.items() if one}

    def _of_issued(
        self, series: dict[str, SiteSeries], forecasts: Forecasts, method: str | None
    ) -> dict[str, SiteScore]:
        zoned = next(iter(series.values())).times.tz is not None
        self.issued, scores = read_issued(forecasts, method, zoned, self.notes), {}
        others = sorted(set(self.issued["site"]) - {*self.models.client_of})
        totals = [name for name in others if name.partition(":")[0] == TOTAL]
        if unknown := [name for name in others if name not in totals]:
            self.notes.append(f"The forecasts of {listing(unknown)} are of no site of the run.")
        if totals and not self.models.has_total:
            self.notes.append(f"The forecasts of {listing(totals)} are not scored. That needs a run with --total.")
        for name, rows in self.issued.drop(columns="bid", errors="ignore").groupby("site"):
            if name in series:
                since = self._since(series[name])
                features = site_features(series[name], self._profiles[name], self._layout, self._preparation, {})
                scores[name] = self._beside_baselines(features, rows[rows["origin"] >= since] if since else rows)
        return {name: one for name, one in scores.items() if one}

    def _to_replay(self, features: SiteFeatures, any_newer: bool) -> np.ndarray:
        """Never the days that the model has learnt."""
        series, timing = features.series, features.timetable
        newer = np.asarray(series.times[timing.first] > self._last_stamp(series))
        if self.since is None and any_newer:
            return newer
        schedule, start = (
            self.models.store.fitted("persistence").task.schedule,
            self.models.test_start(series.site.name),
        )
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
        forecasts = self.models.predict(label, features, origins)
        return pd.DataFrame(prediction_columns(label, features, origins, forecasts, self.levels))

    def _last_stamp(self, series: SiteSeries) -> pd.Timestamp:
        return pd.Timestamp(self._profiles[series.site.name].last_stamp or series.last_stamp)

    def _since(self, series: SiteSeries) -> pd.Timestamp | None:
        return self.since and as_instant(self.since, series.zone, series.times.tz is not None, "--since")


def pasts_for_total(
    models: SavedModels, files: SiteFiles, labels: Sequence[str], origins: pd.Series, given: pd.DataFrame | None
) -> Iterator[tuple[str, SitePast]]:
    """`labels` are a method and any baselines. Forecasts that are `given` come before those of a replay."""
    (label, *baselines), replayed = labels, {}
    given = pd.DataFrame(columns=["method", "site", *KEYS]) if given is None else given
    to_replay = origins if baselines else origins[~origins.isin(given["origin"][given["method"] == label])]
    # Where the weather is what cannot be read, the readings still count.
    for one in dict.fromkeys([label, ISSUED]):
        left = replace(files, known=[site for site in files.known if site.name not in replayed])
        for series, tables in Replay(models, one, None).from_origins(left, to_replay, baselines) if left.known else ():
            replayed[series.site.name] = pd.Series(series.measured, series.times), tables
    for site in files.known:
        readings, tables = replayed.get(site.name, (pd.Series(dtype=float), []))
        own = [one for one in (given[given["site"] == site.name], *tables) if len(one)] or [given[:0]]
        usual, zone = load_weights(models.paths.usual_days(site.name))["table"], models.profile(site.name).timezone
        yield site.name, SitePast(readings, pd.concat(own, ignore_index=True), usual, zone)
