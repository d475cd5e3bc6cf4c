"""A run's models, from its folder or from the one that a remote client keeps on its own machine."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import DataSettings, Preparation
from fl_energy.config.schemes import ZERO_SHOT
from fl_energy.data.features.fresh_series import without_inputs
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.windows.prepared import fit_in_force
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.forecasting.predictors import stored_predictor
from fl_energy.models.baselines.climatology import day_places, fit_climatology
from fl_energy.models.baselines.usual_day import stored_levels
from fl_energy.models.forecaster import single_threaded
from fl_energy.models.pretrained.checkpoint import folder_of
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import SiteRecord
from fl_energy.runs.stored_models import ModelStore, load_profile, load_weights
from fl_energy.runs.stored_run import PREDICTIONS
from fl_energy.storage import read_json
from fl_energy.workflows.opened_run import Run, as_run


@dataclass(frozen=True)
class SavedModels:
    store: ModelStore
    labels: list[str]
    best_method: str
    # Of the sites whose scalers are here.
    client_of: dict[str, str]
    data: DataSettings
    # None in a remote client's folder.
    run: Run | None
    # Why `best_method` is not the one that the run was meant to have.
    makeshift: str | None = None
    # Of a remote client's folder: site.json.
    site_record: dict[str, Any] = field(default_factory=dict)
    # The first and the last day that may be read.
    days: tuple[date | None, date | None] = (None, None)

    @classmethod
    def of(cls, run: Run | str | Path) -> Self:
        paths = RunPaths(run.path if isinstance(run, Run) else Path(run).expanduser())
        if paths.site_record.exists():
            record = read_json(paths.site_record)
            if "methods" not in record:
                raise InputError(f"{paths.root} has no finished method yet. Let the run finish.")
            errors, sites = record["methods"], dict.fromkeys(record["sites"], "")
            default = record.get("default") or min(errors, key=errors.get)
            read = (store := ModelStore(paths)).fitted(default).task.preparation.data
            # Its paths and choice of sites are the server's.
            data = DataSettings().but(format=read.format, timezone=read.timezone, target=read.target)
            models = cls(store, list(errors), default, sites, data, None)
            return replace(models, makeshift=on_remote_default(models.store, record, default), site_record=record)
        opened = as_run(run)
        if not (stored := opened.first_seed.stored).sites_with_models:
            raise InputError(
                f"The sites of {opened.path} keep their models on their own machines. Give --federation or --address "
                f"in place of --data, or do this there, from the client's folder in ~/.fl-energy/runs/{stored.id}."
            )
        return cls.for_sites(opened, stored.sites_with_models)

    @classmethod
    def for_sites(cls, opened: Run, sites: dict[str, SiteRecord]) -> Self:
        """Of remote sites, the run's folder has only the methods and the shared models."""
        run, here = opened.first_seed, {name: site.client for name, site in sites.items()}
        store, labels = (
            ModelStore(RunPaths(run.path)),
            [ZERO_SHOT] if run.stored.is_untested else list(run.stored.finished),
        )
        return cls(store, labels, opened.best_method, here, run.config.data, run, on_makeshift_default(opened))

    @property
    def paths(self) -> RunPaths:
        return self.store.paths

    @property
    def has_total(self) -> bool:
        """A remote client's folder never has."""
        return bool(self.run and self.run.config.total)

    def with_weather(self, weather: Path | None) -> Self:
        """For the sites that have no weather file of their own."""
        return replace(self, data=self.data.but(weather=weather))

    def finished_label(self, method: str | None) -> str:
        """By default the best."""
        if self.makeshift and not method:
            raise InputError(self.makeshift)
        label = method or self.best_method
        if label not in self.labels:
            raise InputError(f"{self.paths.root} has no finished method {label!r}. {suggestion(label, self.labels)}")
        return label

    def label_of(self, method: str | None) -> str:
        """Of a method that can run here. Files of plug-ins must have been loaded."""
        label = self.finished_label(method)
        self.store.fitted(label).require_plugins(self.paths)
        if model := self.inputs_of(label)[0].pretrained_model:
            folder_of(model, self.site_record.get("pretrained"))
        return label

    def is_young(self, site: str) -> bool:
        """It has no model but the pretrained one."""
        return self.store.fitted("persistence").task.schedule.is_young(site)

    def inputs_of(self, label: str) -> tuple[Layout, Preparation]:
        task = self.store.fitted(label).task
        # data.start and data.end chose the run's readings, and would cut off fresh ones.
        preparation = task.preparation.with_data(start=self.days[0], end=self.days[1])
        return (task.layout, preparation) if task.method.scheme else without_inputs(task.layout, preparation)

    def profile(self, site: str) -> Profile:
        profile = load_profile(self.paths.profile(site))
        if profile.last_stamp or self.run is None:
            return profile
        record = self.run.stored.sites_with_models[site]
        capacity = profile.normaliser if record.normalised_by == "capacity" else None
        return profile.but(last_stamp=pd.Timestamp(record.periods["test"][1]).to_pydatetime(), capacity=capacity)

    def predict(self, label: str, features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
        """An origin within the backtest has the fit that was in force then, and every later one the last."""
        site, task = features.series.site.name, self.store.fitted(label).task
        fits = fit_in_force(features, task.schedule, origins)
        if self.is_young(site) or self._sat_out(site):
            fits[:] = task.fit
        with single_threaded():
            return np.concatenate(
                [
                    stored_predictor(self.store.fitted(label, fit), features, self.store, self.client_of[site]).predict(
                        origins[fits == fit]
                    )
                    for fit in np.unique(fits).tolist()
                ]
            )

    def _sat_out(self, site: str) -> bool:
        if self.run:
            return site not in self.run.stored.sites
        return "tested" in self.site_record and self.test_start(site) is None

    def test_start(self, site: str) -> str | datetime | None:
        if self.run:
            return self.run.stored.sites[site].periods["test"][0] if site in self.run.stored.sites else None
        if "tested" in self.site_record:
            return self.site_record["tested"].get("persistence", {}).get(site, {}).get("from")
        cuts = self.store.fitted("persistence").task.schedule.cuts
        return cuts.test if cuts else None

    def tested_nrmse(self, label: str) -> dict[str, float]:
        """By site, on the run's test period."""
        if self.run and self.run.stored.sites:
            return dict(self.run.site_metrics.query("method == @label").set_index("site")["nrmse"])
        return {site: one["nrmse"] for site, one in self.site_record.get("tested", {}).get(label, {}).items()}

    def tested_readings(self, site: str) -> pd.Series:
        """Those of the run's test period, where the folder has them."""
        if self.run is None or not (self.run.path / PREDICTIONS).exists():
            return pd.Series(dtype=float)
        return self.run.predictions("persistence", site).groupby("time")["actual"].first()

    def usual_table(
        self, series: SiteSeries, profile: Profile, levels: Sequence[float], kind: str | None
    ) -> np.ndarray:
        """The site's climatology. A run that stored none has its test period, or at least the training range."""
        file, knots = self.paths.usual_days(series.site.name), stored_levels(levels)
        if file.exists():
            return load_weights(file)["table"]
        if len(tested := self.tested_readings(series.site.name)):
            return fit_climatology(replace(series, times=tested.index), tested.to_numpy(), knots, kind)
        target = profile.target
        outputs = np.interp([0.5, *knots], [0, 0.5, 1], [target.low, target.mean, target.high])
        return np.tile(outputs, (12, day_places(series, kind)[2], 1))


def is_unfinished(run: Run) -> bool:
    """A run that has tried every method has ended, even if some of them failed."""
    if run.status != "failed":
        return run.status != "complete"
    asked = {method.label for method in run.config.trained_methods() + run.config.ensembles()}
    return any(asked - seed.stored.methods.keys() for seed in run.seeds.values())


def on_makeshift_default(run: Run) -> str | None:
    default, updated = run.best_method, run.stored.updated
    if is_unfinished(run):
        return _told(run.path, "is unfinished", default, "Finish it with `fl-energy run --resume`")
    failed = {label for seed in run.seeds.values() for label in seed.stored.methods.keys() - seed.stored.finished}
    if failed and (not run.methods[default]["scheme"] or (updated and updated.default in failed)):
        return _told(run.path, f"lacks {listing(sorted(failed))}, which failed", default, "Repeat it")
    return None


def on_remote_default(store: ModelStore, record: dict[str, Any], default: str) -> str | None:
    """`record` is site.json. An earlier release's does not say whether more will come, but baselines come first."""
    only_baselines = not any(store.fitted(label).task.method.scheme for label in record["methods"])
    if not record.get("more_to_come", only_baselines):
        return None
    return _told(store.paths.root, "lacks some of the run's methods", default, "Let the run finish")


def _told(folder: Path, state: str, default: str, cure: str) -> str:
    return f"{folder} {state}, so {default!r} only stands in as its default. {cure}, or give --method."
