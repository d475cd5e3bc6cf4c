"""The work that every contender in rounds.py does. It needs only torch and numpy, so any environment can run it."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

WINDOW, PAST, AHEAD, UNITS, DENSE = 5, 7, 2, 32, 32
BATCH, RATE, ROUNDS = 32, 0.001, 7


class Net(nn.Module):
    """fl_energy's LSTM, with the same names for its weights."""

    def __init__(self) -> None:
        super().__init__()
        self.recurrent = nn.ModuleList([nn.LSTM(PAST, UNITS, batch_first=True)])
        self.head = nn.Sequential(nn.Linear(UNITS + PAST + AHEAD, DENSE), nn.ReLU(), nn.Linear(DENSE, 1))

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        _, (state, _) = self.recurrent[0](past)
        return past[:, -1, :1] + self.head(torch.cat([state[0], past[:, -1], ahead[:, 0]], dim=1))

    def loss(self, past: Tensor, ahead: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.mse_loss(self(past, ahead), targets)


def tensors(file: Path) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array) for name, array in np.load(file).items()}


@cache
def windows(folder: str, site: int, period: str) -> tuple[Tensor, ...]:
    return tuple(tensors(Path(folder) / f"{site}-{period}.npz").values())


def initial_weights(folder: str) -> dict[str, Tensor]:
    return tensors(Path(folder) / "initial.npz")


def validation_loss(weights: dict[str, Tensor], folder: str, sites: int) -> float:
    net = Net()
    net.load_state_dict(weights)
    with torch.no_grad():
        return float(np.mean([net.loss(*windows(folder, site, "validation")) for site in range(sites)]))


def hand_in(folder: str, sites: int, round_ends: list[float], weights: dict[str, Tensor]) -> None:
    result = {"seconds": np.diff(round_ends).tolist(), "loss": validation_loss(weights, folder, sites)}
    (Path(folder) / "result.json").write_text(json.dumps(result))
