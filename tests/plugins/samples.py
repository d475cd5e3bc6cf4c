"""Small models and strategies of a researcher's own."""

from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import nn

import fl_energy
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, load_weights

EXAMPLES = Path(__file__).parents[2] / "experiments" / "plugins"
TCN, TRIMMED = EXAMPLES / "tcn.py", EXAMPLES / "trimmed.py"


class Plain(pl.LightningModule):
    """With the names that our own classes might want for themselves."""

    def __init__(self, shape, width=6):
        super().__init__()
        self.shape = self.settings = (shape.horizon, shape.outputs)
        inputs = shape.window * shape.past_width + shape.horizon * shape.ahead_width
        self.weights, self.loss = nn.Linear(inputs, width), nn.Linear(width, shape.horizon * shape.outputs)
        self.norm = nn.Identity()

    def forward(self, past, ahead):
        hidden = self.norm(self.weights(torch.cat([past.flatten(1), ahead.flatten(1)], 1))).tanh()
        return self.loss(hidden).unflatten(1, self.shape)


class Normed(Plain):
    def __init__(self, shape, width=6):
        super().__init__(shape, width)
        self.norm = nn.BatchNorm1d(width)


def registered(base=Plain, **members):
    """Registers a subclass as the model `mine`."""
    return fl_energy.model("mine")(type("Mine", (base,), members))


def shared_weights(run, label):
    return load_weights(RunPaths(run.path).shared_model(label))


def initial_weights(run, label):
    return FittedMethod.load(RunPaths(run.path), label).task.new_model().weights()


def plugin_file(folder, code, name="plugin.py"):
    (folder / name).write_text(f"import fl_energy\nfrom tests.plugins.samples import *\n{code}\n")
    return folder / name
