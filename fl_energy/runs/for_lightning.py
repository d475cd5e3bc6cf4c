"""A stored run's models and sites as Lightning's own objects."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pytorch_lightning import LightningModule

from fl_energy.config.schemes import CHRONOS
from fl_energy.data.features.contexts import context_windows
from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.discovery import find_sites
from fl_energy.data.windows.prepared import fit_in_force, prepare_site
from fl_energy.errors import InputError, listing
from fl_energy.models.pretrained.forecasts import fill_in
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, stored_public, stored_tick
from fl_energy.runs.stored_neighbours import with_stored_mean
from fl_energy.runs.stored_run import StoredRun
from fl_energy.training.datamodule import SiteDataModule


def trained_module(run: StoredRun, label: str, site: str | None) -> LightningModule:
    run.require_method(label)
    paths, sites = RunPaths(run.path), run.stored.sites_with_models | run.stored.sites
    sites = {name: one for name, one in sites.items() if name not in run.stored.young}
    fitted = FittedMethod.load(paths, label)
    if fitted.task.method.scheme is None:
        raise InputError(f"{label} is a baseline, and has no model. Choose a trained method.")
    if fitted.task.method.members:
        raise InputError(f"{label} has no model of its own. Choose one of {listing(fitted.task.method.members)}.")
    if fitted.task.method.is_zero_shot:
        return fitted.task.new_model().module.eval()
    differ = len(set(fitted.clusters.values())) > 1 or any(fitted.has_own_model(paths, name) for name in sites)
    if site is None and len(sites) > 1 and differ:
        raise InputError(f"{label} has a model for each site or cluster. Give one of {listing(sites)}.")
    site = next(iter(sites)) if site is None else site
    if site not in sites or (fitted.personal and sites[site].remote):
        run.require_site(site)
    fitted.require_plugins(paths)
    return fitted.task.new_model().load_weights(fitted.weights_for(paths, site, sites[site].client)).module.eval()


def site_datamodule(run: StoredRun, name: str, data: str | Path | None, label: str | None = None) -> SiteDataModule:
    if run.stored.updated:
        raise InputError(
            f"{run.path} is an update, whose models have learnt every period. Ask the run that it came from."
        )
    run.require_site(name)
    settings = run.config.with_data(path=Path(data).expanduser() if data else run.data_path())
    paths, layout, schedule = RunPaths(run.path), run.stored.layout, run.stored.schedule
    assert layout is not None
    site = next((site for site in find_sites(settings.data) if site.name == name), None)
    series = load_series(site, settings.preparation(), tick=stored_tick(paths, name)) if site else None
    if series is None or series.fingerprint() != run.stored.sites[name].fingerprint:
        raise InputError(
            f"{settings.data.path} does not hold the readings of {name!r} that the run had, so its periods and scaling "
            "would differ. Restore them, or give their folder as `data`."
        )
    public = stored_public(paths, layout, settings)
    series = with_stored_mean(series, layout, paths)
    last = prepare_site(series, layout, settings.preparation(), schedule, public).of_fit(len(schedule.refits))
    # The stored model has trained on what earlier fits were tested on.
    unseen = last.test.origins[fit_in_force(last.features, schedule, last.test.origins) == len(schedule.refits)]
    last = replace(last, test=last.test.at(unseen))
    if label:
        run.require_method(label)
    if label and run.stored.finished[label].model == CHRONOS:
        return SiteDataModule(last, settings.training.batch_size, partial(context_windows, last.features))
    origins = np.concatenate([last.train.origins, last.validation.origins, unseen])
    fill_in(last.features, origins, settings.quantiles)
    return SiteDataModule(last, settings.training.batch_size)
