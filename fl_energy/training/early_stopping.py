"""Keeping the weights that did best on the validation period."""

import math
from dataclasses import dataclass, field

from fl_energy.storage import Arrays, Snapshot


@dataclass
class BestSoFar:
    patience: int | None
    weights: Arrays = field(default_factory=dict)
    loss: float = math.inf
    stale: int = 0
    keeps_last: bool = False

    def observe(self, loss: float, weights: Arrays) -> None:
        if loss < self.loss or self.keeps_last:
            self.weights, self.loss, self.stale = weights, loss, 0
        else:
            self.stale += 1

    @property
    def out_of_patience(self) -> bool:
        return self.patience is not None and self.stale >= self.patience

    def snapshot(self) -> Snapshot:
        return Snapshot({"best": self.weights}, {"best_loss": self.loss, "stale": self.stale})

    def restore(self, snapshot: Snapshot) -> None:
        self.weights = snapshot.groups.get("best", {})
        self.loss, self.stale = snapshot.facts["best_loss"], snapshot.facts["stale"]
