"""Forecasts from a saved run and fresh readings."""

from contextlib import nullcontext
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import DataSettings
from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.data.catalog import Site
from fl_energy.data.features import SiteFeatures, build_features, sun_over
from fl_energy.data.frames import DataSource, as_path
from fl_energy.data.layout import Layout
from fl_energy.data.prepared import fit_in_force
from fl_energy.data.profile import Profile
from fl_energy.data.public_weather import PublicWeather
from fl_energy.data.series import SiteSeries
from fl_energy.data.sites import find_sites, takes_part, with_weather
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.evaluation.predictions import prediction_table
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.predictors import stored_predictor
from fl_energy.runs.stored_models import Card
from fl_energy.storage import read_json
from fl_energy.workflows.fresh_data import FreshData
from fl_energy.workflows.opened_run import Run, as_run


def forecast(
    run: Run | str | Path,
    data: DataSource,
    method: str | None = None,
    *,
    weather: DataSource | None = None,
    plugins: PluginFiles = (),
    now: str | datetime | None = None,
) -> pd.DataFrame:
    """Every lead from each site's latest origin, or from the latest by `now`. The method is by default the best."""
    source = _open_models(run)
    load_plugin_files(plugins)
    label, paths = method or source.best_method, source.paths
    if label not in source.labels:
        raise InputError(f"{paths.root} has no finished method {label!r}. {suggestion(label, source.labels)}")
    card = Card.load(paths, label)
    card.require_plugins(paths)
    layout, preparation = card.task.layout, card.task.preparation
    if card.task.method.scheme is None:
        # A baseline needs neither covariates nor a window.
        layout = layout.but(past_only=[], known_ahead=[], derived=[], public_sources=[], history=False)
        preparation = preparation.but(window=1, features=preparation.features.but(public=[]))
        preparation = preparation.with_data(weather_delay=None)

    with as_path(data) as path, nullcontext() if weather is None else as_path(weather) as given:
        shared_weather = given if given and not given.is_dir() else source.data.weather
        # data.start and data.end chose the run's readings, and would cut off fresh ones.
        fresh = preparation.data.model_copy(
            update={
                "path": path,
                "weather": shared_weather,
                "clients": source.data.clients,
                "start": None,
                "end": None,
            }
        )
        preparation = preparation.model_copy(update={"data": fresh})
        known = list(source.client_of)
        sites = [
            site
            for site in find_sites(fresh, _profile(paths, known[0]).findings.readings)
            if takes_part(site.name, fresh)
        ]
        sites = _sites_of_the_run(sites, known, path)
        sites = with_weather(sites, given) if given else sites
        files = FreshData(layout, preparation, _moment(now))
        profiles = {site.name: (site, _profile(paths, site.name)) for site in sites}
        series = {name: files.series(*pair) for name, pair in profiles.items()}

    public, tables = _public_weather(series, layout, preparation.features.public), []
    for name, one in series.items():
        features = build_features(one, profiles[name][1], layout, preparation, sun_over(one, preparation), public)
        origins = files.origins(features)
        forecasts = _forecasts_at(card, features, origins, paths, source.client_of[name])
        tables.append(
            prediction_table(label, features, origins, forecasts, preparation.quantiles).drop(columns="actual")
        )
    return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class _Models:
    paths: RunPaths
    labels: list[str]
    best_method: str
    # Of the sites whose scalers are here.
    client_of: dict[str, str]
    data: DataSettings


def _open_models(run: Run | str | Path) -> _Models:
    """From a run folder, or from the folder that a remote client keeps on its own machine."""
    paths = RunPaths(run.path if isinstance(run, Run) else Path(run).expanduser())
    if paths.site_record.exists():
        record = read_json(paths.site_record)
        errors = record["methods"]
        return _Models(
            paths, list(errors), min(errors, key=errors.get), dict.fromkeys(record["sites"], ""), DataSettings()
        )
    opened = as_run(run)
    run = opened.first_seed
    here = {name: site.client for name, site in run.stored.local_sites.items()}
    if not here:
        raise InputError(
            f"The sites of {run.path} keep their models on their own machines. Forecast there, from the client's "
            f"folder in ~/.fl-energy/runs/{run.stored.id}."
        )
    return _Models(RunPaths(run.path), list(run.stored.finished), opened.best_method, here, run.config.data)


def _profile(paths: RunPaths, site: str) -> Profile:
    return Profile.model_validate(read_json(paths.profile(site))["profile"])


def _sites_of_the_run(sites: list[Site], known: list[str], path: Path) -> list[Site]:
    if not sites:
        raise InputError(f"{path} holds only sites that the run left out. Give readings of {listing(known)}.")
    if len(sites) == len(known) == 1:
        return [sites[0].model_copy(update={"site": known[0]})]
    for site in sites:
        if site.name not in known:
            raise InputError(
                f"{site.file}: the run has no site {site.name!r}. Name the file, or its row in sites.csv, "
                f"after one of {listing(known)}."
            )
    return sites


def _moment(now: str | datetime | None) -> pd.Timestamp | None:
    try:
        return None if now is None else pd.Timestamp(datetime.fromisoformat(now) if isinstance(now, str) else now)
    except ValueError:
        raise InputError(f"--now is {now!r}: expected a time such as 2024-05-17T10:00.") from None


def _public_weather(series: dict[str, SiteSeries], layout: Layout, columns: list[str]) -> PublicWeather:
    if absent := [name for name in layout.public_sources if name not in series]:
        raise InputError(f"The model also sees the public columns of {listing(absent)}. Give their files too.")
    return {name: {column: series[name].outlooks[column] for column in columns} for name in layout.public_sources}


def _forecasts_at(card: Card, features: SiteFeatures, origins: np.ndarray, paths: RunPaths, client: str) -> np.ndarray:
    """An origin within the backtest has the fit that was in force then, and every later one the last."""
    task, parts = card.task, []
    fits = fit_in_force(features, task.layout, origins)
    for fit in np.unique(fits).tolist():
        in_force = card if fit == task.fit else Card.load(paths.of_fit(fit), task.method.label)
        with single_threaded():
            parts.append(stored_predictor(in_force, features, paths, client).predict(origins[fits == fit]))
    return np.concatenate(parts)
