"""A stored run's models and sites as Lightning's own objects."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pytorch_lightning import LightningModule

from fl_energy.config.schemes import CHRONOS
from fl_energy.data.features.contexts import context_windows
from fl_energy.data.windows.prepared import fit_in_force
from fl_energy.errors import InputError, listing
from fl_energy.models.pretrained.forecasts import fill_in
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod
from fl_energy.runs.stored_run import StoredRun
from fl_energy.runs.stored_sites import prepared_again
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
    settings, schedule = run.config, run.stored.schedule
    last = prepared_again(run, [name], data)[name].of_fit(len(schedule.refits))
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
