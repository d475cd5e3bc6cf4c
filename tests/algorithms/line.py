"""A straight line through each site's windows, so that the papers' rules can be followed in NumPy."""

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

import fl_energy
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights
from tests.fleet import prepared_sites, quick_experiment

RATE, STEPS = 0.05, 5


class Line(pl.LightningModule):
    """Of the reading at the origin, stretched so that gradient descent is quick."""

    def __init__(self, shape):
        super().__init__()
        self.slope, self.level = nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1))

    def forward(self, past, ahead):
        return self.slope * (6 * past[:, -1:, :1] - 3) + self.level


class Problem:
    """Each epoch is one step of gradient descent on all of a site's windows."""

    def __init__(self, data, rounds, **settings):
        fl_energy.model("line")(Line)
        self.rounds, self._data = rounds, data
        self._settings = {
            "horizon": 1,
            "training": {"optimizer": "sgd", "learning_rate": RATE, "schedule": "constant", "batch_size": 10**5},
            "federation": {"rounds": rounds, "local_epochs": STEPS, "keep": "last"},
        } | settings
        self.sites = {}
        for name, site in prepared_sites(quick_experiment(data, **self._settings))[1].items():
            latest = site.train.inputs(slice(None))[0][:, -1, 0].astype(float)
            self.sites[name] = (
                np.c_[6 * latest - 3, np.ones(len(latest))],
                site.train.targets(slice(None)).ravel(),
            )
        self.counts = [len(targets) for _, targets in self.sites.values()]

    def run(self, scheme, out, model="line", **settings):
        experiment = quick_experiment(self._data, methods=[f"{model}:{scheme}"], out=out, **self._settings | settings)
        return fl_energy.run(experiment, quiet=True)

    def descend(self, site, weights, correction=0):
        inputs, targets = self.sites[site]
        for _ in range(STEPS):
            weights = weights - RATE * (2 * inputs.T @ (inputs @ weights - targets) / len(targets) + correction)
        return weights

    def mean(self, by_site):
        return np.average([by_site[name] for name in self.sites], 0, self.counts)

    def optimum(self):
        return np.linalg.lstsq(*map(np.concatenate, zip(*self.sites.values(), strict=True)))[0]


def line_of(run, site=None):
    (label,), paths = [one.label for one in run.config.trained_methods()], RunPaths(run.path)
    weights = load_weights(paths.personal_model(label, site) if site else paths.shared_model(label))
    return np.r_[weights["slope"], weights["level"]]
