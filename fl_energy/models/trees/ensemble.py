"""Boosted trees as a LightningModule. Its weights are named batches of trees, so ensembles join like dicts."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from pytorch_lightning import LightningModule
from scipy.special import ndtr, ndtri
from torch import Tensor

from fl_energy.config.model_settings import TreeSettings
from fl_energy.errors import InputError
from fl_energy.models.shape import InputShape
from fl_energy.models.trees.rows import Rows, lead_rows
from fl_energy.storage import Arrays

# The constant that each ensemble starts from.
START = "start"


def batch_of_trees(name: str, models: list[bytes]) -> Arrays:
    """`models` has one for each ensemble, in the library's own format."""
    packed = {f"{name}/{output}": np.frombuffer(zlib.compress(model), np.uint8) for output, model in enumerate(models)}
    return packed | {f"{name}/share": np.ones(1)}


def renamed(batch: Arrays, name: str, share: float) -> Arrays:
    return {f"{name}/{key.partition('/')[2]}": array for key, array in batch.items()} | {
        f"{name}/share": np.array([share])
    }


def with_reserved_names(weights: Arrays) -> Arrays:
    """The same trees, under names that no batch to come will have."""
    names = sorted({key.partition("/")[0] for key in weights if key != START})
    new = {name: f"kept-{number:05}" for number, name in enumerate(names)} | {START: START}
    return {
        new[name] + slash + part: array for key, array in weights.items() for name, slash, part in [key.partition("/")]
    }


def by_round(weights: Arrays) -> list[Arrays]:
    """The start, and then the batches whose names agree up to a hyphen, as those of a round of `boosting` do."""
    rounds: dict[str, Arrays] = {}
    for key, array in weights.items():
        rounds.setdefault("" if key == START else key.partition("/")[0].partition("-")[0], {})[key] = array
    return [rounds[name] for name in sorted(rounds)]


class TreeEnsemble(LightningModule):
    """Subclasses say how their library grows and reads trees."""

    def __init__(self, shape: InputShape, trees: TreeSettings) -> None:
        super().__init__()
        self.shape, self.trees = shape, trees
        self.batches: Arrays = {}
        self._summing: Callable[[np.ndarray], np.ndarray] | None = None

    def fit_trees(
        self, rows: Rows, so_far: np.ndarray, quantile: float | None, trees: TreeSettings, seed: int, threads: int = 1
    ) -> bytes:
        """Trees that improve on the predictions `so_far`, which they must not include. `threads` changes no bit."""
        raise NotImplementedError

    def weighted_sum(self, models: list[bytes], shares: list[float]) -> Callable[[np.ndarray], np.ndarray]:
        raise NotImplementedError

    def summing(self, weights: Arrays) -> Callable[[np.ndarray], np.ndarray]:
        """From features to what these weights add to each ensemble: the point forecast's, then the knots'."""
        names = sorted(key.removesuffix("/share") for key in weights if key.endswith("/share"))
        shares = [float(weights[f"{name}/share"][0]) for name in names]
        start = weights.get(START, np.zeros(self._ensembles_in(weights, names)))
        sums = [
            self.weighted_sum([zlib.decompress(weights[f"{name}/{output}"].tobytes()) for name in names], shares)
            for output in range(len(start))
            if names
        ]

        def summed(features: np.ndarray) -> np.ndarray:
            by_column = np.asfortranarray(features)
            return start + (np.column_stack([one(by_column) for one in sums]) if sums else np.zeros((len(features), 1)))

        return summed

    def _ensembles_in(self, weights: Arrays, names: list[str]) -> int:
        """The weights decide and not `knots`, which a stored model may be older than."""
        outputs = self.shape.outputs
        return sum(f"{names[0]}/{output}" in weights for output in range(outputs)) if names else outputs

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        self._summing = self._summing or self.summing(self.batches)
        windows, leads = np.divmod(np.arange(len(past) * self.shape.horizon), self.shape.horizon)
        features, guess = lead_rows(past.cpu().numpy(), ahead.cpu().numpy(), windows, leads, self.shape)
        forecasts = guess + at_every_level(self._summing(features), self.shape.quantiles, bool(self.shape.pretrained))
        return (
            torch.from_numpy(forecasts.astype(np.float32)).to(past.device).unflatten(0, (len(past), self.shape.horizon))
        )

    def load_batches(self, batches: Arrays) -> None:
        self.batches, self._summing = dict(batches), None

    def configure_optimizers(self) -> NoReturn:
        raise InputError("Trees are grown by a run, not fitted by a Trainer. It can validate, test and predict them.")

    def get_extra_state(self) -> dict[str, Tensor]:
        return {name: torch.tensor(array) for name, array in self.batches.items()}

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        self.load_batches({name: tensor.cpu().numpy() for name, tensor in state.items()})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_summing": None}


def knot_levels(quantiles: Sequence[float], count: int) -> list[float]:
    """From the lowest quantile to the highest, evenly on the probit scale, or the quantiles if there are no more.

    Stored models hold only the count, so this rule is part of their format.
    """
    if count >= len(quantiles):
        return list(quantiles)
    inner = ndtr(np.linspace(ndtri(quantiles[0]), ndtri(quantiles[-1]), count)[1:-1])
    return [quantiles[0], *np.round(inner, 12).tolist(), quantiles[-1]]


def at_every_level(grown: np.ndarray, quantiles: Sequence[float], are_corrections: bool = False) -> np.ndarray:
    """Rows of the point forecast and the knots, as rows of the point forecast and the quantiles.

    Knots are sorted and joined by straight lines on the probit scale, which is exact for a normal distribution.
    Corrections to a pretrained forecast have no order, and keep their places.
    """
    count = grown.shape[1] - 1
    if count == len(quantiles):
        return grown
    probits = ndtri(quantiles)
    places = (probits - probits[0]) / (probits[-1] - probits[0]) * (count - 1)
    below = np.minimum(places.astype(int), count - 2)
    knots = grown[:, 1:] if are_corrections else np.sort(grown[:, 1:], axis=1)
    return np.column_stack([grown[:, 0], knots[:, below] + np.diff(knots, axis=1)[:, below] * (places - below)])
