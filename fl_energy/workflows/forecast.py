"""Forecasts from a saved run and fresh readings."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import DataSettings, Preparation
from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.data.catalog import Site
from fl_energy.data.clock import describe_step
from fl_energy.data.features import SiteFeatures, build_features, sun_over
from fl_energy.data.frames import DataSource, as_path
from fl_energy.data.layout import Layout
from fl_energy.data.profile import Profile
from fl_energy.data.series import SiteSeries, load_series
from fl_energy.data.sites import find_sites, takes_part
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.evaluation.predictions import prediction_table
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import Card, SitePredictor
from fl_energy.storage import read_json
from fl_energy.workflows.opened_run import Run, as_run


def forecast(
    run: Run | str | Path,
    data: DataSource,
    method: str | None = None,
    *,
    weather: str | Path | None = None,
    plugins: PluginFiles = (),
) -> pd.DataFrame:
    """Every lead from each site's newest reading. The default method is the best on validation."""
    source = _open_models(run)
    load_plugin_files(plugins)
    label, paths = method or source.best_method, source.paths
    if label not in source.labels:
        raise InputError(f"{paths.root} has no finished method {label!r}. {suggestion(label, source.labels)}")
    card = Card.load(paths, label)
    card.require_plugin()
    task = card.task
    trained = task.method.scheme is not None
    # A baseline needs neither covariates nor a window.
    layout = task.layout if trained else task.layout.model_copy(update={"past_only": [], "known_ahead": []})
    preparation = task.preparation if trained else task.preparation.model_copy(update={"window": 1})

    with as_path(data) as path:
        shared_weather = Path(weather).expanduser() if weather else source.data.weather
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
        prepared = [
            _fresh_features(site, _profile(paths, site.name), layout, preparation)
            for site in _sites_of_the_run(sites, known, path)
        ]

    tables = []
    for features in prepared:
        site = features.series.site
        weights = card.weights_for(paths, site.name, source.client_of[site.name])
        origins = np.array([features.series.length - 1])
        with single_threaded():
            forecasts = SitePredictor(task, weights, features, paths).predict(origins)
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


def _fresh_features(site: Site, profile: Profile, layout: Layout, preparation: Preparation) -> SiteFeatures:
    place = {
        "latitude": profile.latitude,
        "longitude": profile.longitude,
        "timezone": site.timezone or profile.timezone,
        "target": site.target or profile.target_column,
    }
    inputs = preparation.features.model_copy(update={"covariates": layout.past_only, "known_ahead": layout.known_ahead})
    preparation = preparation.model_copy(update={"features": inputs})
    series = load_series(site.model_copy(update=place), preparation, profile.findings)
    _check_clock(series, profile, layout)
    features = build_features(series, profile, layout, preparation, sun_over(series, preparation))
    origin = series.length - 1
    if origin not in features.windows.origins:
        raise InputError(
            f"{site.file}: a forecast needs the {preparation.window} steps up to {series.times[origin]}, with no gap "
            f"longer than {preparation.cleaning.max_gap}. Give more readings."
        )
    for name, values in series.covariates.items():
        last_needed = origin + (preparation.horizon if name in layout.known_ahead else 0)
        lacking = np.flatnonzero(np.isnan(values[origin : last_needed + 1]))
        if lacking.size:
            raise InputError(
                f"{site.weather or site.file}: {name!r} has no value for {series.times[origin + lacking[0]]}. "
                f"Give it up to {series.times[last_needed]}."
            )
    return features


def _check_clock(series: SiteSeries, profile: Profile, layout: Layout) -> None:
    step = pd.Timedelta(seconds=layout.step_seconds)
    if series.step != step:
        raise InputError(
            f"{series.site.file} has a reading every {describe_step(series.step)}, and the model was trained on "
            f"one every {describe_step(step)}. Give readings at that step."
        )
    if (series.times.tz is not None) != profile.zoned:
        raise InputError(
            f"{series.site.file}: the stamps {'lack' if profile.zoned else 'have'} a time zone, unlike those that "
            "the model was trained on. Write them as before."
        )
