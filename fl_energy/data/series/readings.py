"""A site's target by step, and when each value became known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np


@dataclass(frozen=True)
class Readings:
    # In hindsight: what is learnt and scored.
    final: np.ndarray
    # What models see, where a step's final value needs a later reading: its estimate when the step ended.
    provisional: np.ndarray | None = None
    # The values that screening took out, and NaN elsewhere. None where there are none.
    impossible: np.ndarray | None = None
    # So many steps after a reading, it turns out to lie on a flat line. NaN if it never does.
    stuck_after: np.ndarray | None = None
    is_screened: bool = False

    @property
    def as_they_came(self) -> np.ndarray:
        return self.final if self.provisional is None else self.provisional

    @property
    def stuck_from(self) -> np.ndarray:
        """For each reading: the position of the one that shows it to be stuck, or infinity."""
        after = np.inf if self.stuck_after is None else np.nan_to_num(self.stuck_after, nan=np.inf)
        return np.arange(len(self.final)) + after

    def each(self, change: Callable[[np.ndarray], np.ndarray]) -> "Readings":
        arrays = {name: change(values) for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, **cast(dict[str, Any], arrays))

    def until(self, newest: int) -> "Readings":
        """As they stood when the one at that position had come."""
        unknown = self.stuck_from > newest
        then = replace(
            self, stuck_after=None if self.stuck_after is None else np.where(unknown, np.nan, self.stuck_after)
        )
        return then.each(lambda values: np.where(np.arange(len(values)) <= newest, values, np.nan))

    def without(self, steps: np.ndarray) -> "Readings":
        """As if these had not been measured."""
        gone = self.each(lambda values: np.where(steps, np.nan, values)) if steps.any() else self
        return replace(gone, impossible=self.impossible)
