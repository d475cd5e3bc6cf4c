"""A grid search over a booster's settings, on folds that roll forward in time."""

from collections.abc import Sequence
from itertools import product
from statistics import fmean

import numpy as np

from fl_energy.config.model_settings import TreeSettings
from fl_energy.data.windows.windows import Windows, join_windows
from fl_energy.errors import InputError
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.memory import rows_of
from fl_energy.models.trees.rows import Rows

Choice = dict[str, float]


def candidates(trees: TreeSettings, seed: int) -> list[Choice]:
    """The whole grid, or `candidates` points of it drawn at random."""
    grid = trees.grid.model_dump()
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    return [points[position] for position in np.random.default_rng(seed).permutation(len(points))[: trees.candidates]]


def rolling_folds(sites: Sequence[Windows], count: int) -> list[tuple[Windows, Windows]]:
    """Each site's windows in count + 1 blocks: a fold trains on the first few and is tried on the next."""
    folds = []
    for fold in range(1, count + 1):
        past, next_block = [], []
        for windows in sites:
            tried = np.array_split(windows.origins, count + 1)[fold]
            # No target of the training windows may lie in the block that is tried.
            before = windows.origins[
                windows.origins + windows.gap + windows.horizon <= tried.min(initial=windows.origins[-1])
            ]
            if not (before.size and tried.size):
                raise InputError(f"The training period is too short for {count} folds. Lower the model's folds.")
            past.append(windows.at(before))
            next_block.append(windows.at(tried))
        folds.append((join_windows(past), join_windows(next_block)))
    return folds


def best_choices(model: Booster, sites: Sequence[Windows], seed: int) -> list[Choice]:
    """For each ensemble, the candidate with the lowest mean loss over the folds."""
    folds = [
        tuple(rows_of([part], model.shape) for part in fold)
        for fold in rolling_folds(sites, model.ensemble.trees.folds)
    ]

    levels = model.levels()

    def loss(output: int, choice: Choice, train: Rows, tried: Rows) -> float:
        level, start = levels[output], model.start_for(train)[output]
        on_train, on_tried = (
            np.full(len(one), start) + model.offsets(one, levels)[:, output] for one in (train, tried)
        )
        trees = model.ensemble.fit_trees(train, on_train, level, model.ensemble.trees.but(**choice), seed % 2**31)
        errors = tried.residuals - on_tried - model.ensemble.weighted_sum([trees], [1.0])(tried.features)
        return float(np.mean(errors**2 if level is None else np.maximum(level * errors, (level - 1) * errors)))

    choices = candidates(model.ensemble.trees, seed)
    return [
        min(choices, key=lambda choice: fmean(loss(output, choice, *fold) for fold in folds))
        for output in range(len(levels))
    ]
