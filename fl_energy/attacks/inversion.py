"""Gradient inversion in closed form (Phong et al., 2018; Boenisch et al., 2023).

For one window, each unit of a dense layer has a gradient that is a multiple of the layer's input.
"""

import math
from dataclasses import replace
from itertools import cycle

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from fl_energy.attacks import truth
from fl_energy.attacks.findings import Example, Finding, correlations, median_case
from fl_energy.attacks.resending import Chosen, Replay
from fl_energy.config.model_settings import DenseSettings, ModelSettings, TrainingSettings
from fl_energy.errors import InputError
from fl_energy.models.networks.network import VECTOR
from fl_energy.seeding import derive_seed
from fl_energy.training.task import Task

# Windows to rebuild, in all.
_WINDOWS = 60
# With federation.fraction, a coordinator chooses how many are in a sum.
MOST_IN_A_SUM = 10
# Units of the first layer: against one window, and against a sum, where some must be active for one window only.
_NARROW, _WIDE = 64, 2048
# Far below the length of a gradient, so that every update fills the bound.
_CLIP = 1e-3
_SAME_ROW = 1 - 1e-6


def invert_updates(replay: Replay, usual_day: np.ndarray) -> Finding:
    """The correlation of rebuilt and true readings. Chance is the same with the windows of another update."""
    task = _as_the_attacker_asks(replay.task)
    past, secure = slice(task.shape.window), task.method.federation.secure
    one_site_each = {client: name for name, client in replay.client_of.items()}.values()
    origins = {name: found for name in one_site_each if len(found := _telling_origins(replay, name))}
    if len(origins) < 1 + secure:
        raise InputError("its windows have too few past readings that differ")
    groups = [list(origins)[:MOST_IN_A_SUM]] if secure else [[name] for name in origins]
    guesses, chosen = [], []
    for trial, group in zip(range(math.ceil(_WINDOWS / len(groups[0]))), cycle(groups)):
        rng = np.random.default_rng(seed := derive_seed(task.seed, "inversion", trial) % 2**31)
        windows = {name: replay.sites[name].train.at(rng.choice(origins[name], 1)) for name in group}
        guesses.append(_rebuilt(_first_layer(replace(replay, task=task.but(seed=seed)), windows), len(group))[:, past])
        chosen += [(replay.sites[name], one) for name, one in windows.items()]

    true = np.concatenate([truth.readings_in(one) for _, one in chosen])[:, past]
    usual = usual_day[np.concatenate([truth.minutes_in(*one) for one in chosen])][:, past]
    truths = np.split(true, len(guesses))
    # By the update rebuilt, and by window.
    likeness = np.array([np.concatenate([_paired(group, made)[0] for group in truths]) for made in guesses])
    scores, rebuilt = map(np.concatenate, zip(*map(_paired, truths, guesses), strict=True))
    chance, at = (likeness.sum(axis=0) - scores) / (len(guesses) - 1), median_case(scores)
    site, steps = chosen[at][0], truth.steps_of(*chosen[at])[0, past]
    example = Example(site.features.series.site.name, truth.hours_in(site, steps), true[at], rebuilt[at], usual[at])
    return Finding.of_cases("inversion", scores, chance, correlations(true, usual).diagonal(), example)


def _as_the_attacker_asks(task: Task) -> Task:
    """One plain step of an FFNN, under the method's protection. These are all ordinary settings."""
    method = task.method
    return task.but(plugin=None).with_method(
        model="ffnn",
        models=ModelSettings(ffnn=DenseSettings(dense=[_WIDE if method.federation.secure else _NARROW, 16])),
        training=TrainingSettings(optimizer="sgd", learning_rate=1.0),
        federation=method.federation.but(rounds=1, local_epochs=1),
        privacy=method.privacy.but(clip=_CLIP, sample_rate=1.0),
    )


def _telling_origins(replay: Replay, name: str) -> np.ndarray:
    """Of the windows that are not flat, as a PV plant's are at night."""
    windows = replay.sites[name].train
    varies = truth.readings_in(windows)[:, : windows.window].std(axis=1) > 0.01
    return np.asarray(windows.origins[varies & (windows.window >= truth.FEWEST_STEPS)])


def _first_layer(replay: Replay, windows: Chosen) -> np.ndarray:
    """The update that the coordinator sees, by unit: of its weights, and last of its bias."""
    network = replay.task.network
    # A correction to a pretrained forecast begins with zeros, through which no gradient would pass.
    start = np.where(network.initial == 0, np.float32(0.1), network.initial)
    seen, *_ = replace(replay, start={VECTOR: start}).updates(windows).values()
    change = network.by_name(torch.from_numpy(seen.models[0][VECTOR] - start))
    return np.column_stack([change["layers.0.weight"], change["layers.0.bias"]]).astype(float)


def _rebuilt(units: np.ndarray, count: int) -> np.ndarray:
    """The inputs of so many windows. The bias has the input 1, which gives the scale."""
    found = np.linalg.svd(units, full_matrices=False)[2][:1] if count == 1 else _recurring_rows(units, count)
    return np.asarray(found[:, :-1] / np.where(found[:, -1:] == 0, 1, found[:, -1:]))


def _recurring_rows(units: np.ndarray, count: int) -> np.ndarray:
    """Units that were active for the same one window agree. Those active for several mix them, each in its own way."""
    rows = units / np.maximum(np.linalg.norm(units, axis=1, keepdims=True), 1e-30)
    likeness, found = np.abs(rows @ rows.T), []
    np.fill_diagonal(likeness, 0)
    rank = (likeness > _SAME_ROW).sum(axis=1) + likeness.max(axis=1)
    for _ in range(count):
        found.append(best := rank.argmax())
        rank[likeness[best] > _SAME_ROW**100] = rank[best] = -1
    return np.asarray(rows[found])


def _paired(true: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each true window: its correlation with a guess of its own, and that guess."""
    likeness = correlations(true, guesses)
    rows, partners = linear_sum_assignment(likeness, maximize=True)
    return likeness[rows, partners], guesses[partners]
