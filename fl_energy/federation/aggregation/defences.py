"""Against bad clients: Flower's robust strategies, a bound on the norm, and a measure of who stands out."""

import math
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedTrimmedAvg, MultiKrum, Strategy

from fl_energy.config.experiment import Method
from fl_energy.config.registry import Origin, Registered
from fl_energy.privacy.clipping import clipped


def _suspects_among(updates: int, share: float) -> int:
    """Rounded up, or a small round would have no defence. The honest must stay the majority."""
    return min(math.ceil(share * updates - 1e-9), (updates - 1) // 2)


class _TrimmedOfAShare(FedTrimmedAvg):
    def __init__(self, suspects: float) -> None:
        super().__init__()
        self.suspects = suspects

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        # Flower rounds down.
        self.beta = (_suspects_among(len(replies), self.suspects) + 0.25) / len(replies)
        return super().aggregate_train(server_round, replies)


class _KrumOfAShare(MultiKrum):
    """Flower's takes counts, and how many clients answer is known only in the round."""

    def __init__(self, suspects: float, keeps_many: bool) -> None:
        super().__init__()
        self.suspects, self.keeps_many = suspects, keeps_many

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        self.num_malicious_nodes = _suspects_among(len(replies), self.suspects)
        self.num_nodes_to_select = len(replies) - self.num_malicious_nodes if self.keeps_many else 1
        return super().aggregate_train(server_round, replies)


_FACTORIES: dict[str, Callable[..., Strategy]] = {
    # Blanchard et al. (2017).
    "krum": lambda suspects: _KrumOfAShare(suspects, keeps_many=False),
    "multi-krum": lambda suspects: _KrumOfAShare(suspects, keeps_many=True),
    # Yin et al. (2018).
    "trimmed-mean": lambda suspects: _TrimmedOfAShare(suspects),
}
# Apart from the other strategies, because a plug-in may have taken such a name before.
ROBUST = {name: Registered("strategy", name, one, Origin(__name__, None)) for name, one in _FACTORIES.items()}


class Guard:
    """Sees the single changes of each round, where a method attacks or defends."""

    def __init__(self, method: Method) -> None:
        faults, self._bound = method.faults, method.federation.norm_bound
        self.is_on = bool(self._bound or faults.attackers or faults.garbage or method.scheme in ROBUST)
        # By client and round: its distance from the median change, over the usual distance.
        self.distances: dict[str, list[float]] = {}

    def bounded(self, changes: list[np.ndarray], clients: list[str]) -> list[np.ndarray]:
        if len(changes) > 2:
            apart = np.linalg.norm(np.array(changes, float) - np.median(changes, axis=0), axis=1)
            for client, distance in zip(clients, apart / (np.median(apart) or 1), strict=True):
                self.distances.setdefault(client, []).append(round(float(distance), 2))
        if not self._bound:
            return changes
        bound = np.median([np.linalg.norm(one) for one in changes]) if self._bound == "median" else self._bound
        return [clipped(one, float(bound)) for one in changes]

    def details(self) -> dict[str, Any]:
        return (
            {"outliers": {name: fmean(one) for name, one in sorted(self.distances.items())}} if self.distances else {}
        )
