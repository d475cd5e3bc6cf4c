"""The mean of the other sites' scaled readings, on a clock that they share, and the inputs that follow from it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention, Section
from fl_energy.data.clock import microseconds

PAST_WIDTH = 3
# In units of the training range. One broken meter then moves the mean only so far.
_LIMITS = (-0.5, 1.5)


class Slots(Section):
    """A group's clock, in microseconds. A slot has the readings whose intervals are over by its tick."""

    step: int
    phase: int
    # Some sites say which end their stamps mark, and others do not.
    cautious: bool

    @classmethod
    def shared_by(cls, step: int, stamps: Sequence[tuple[int, Convention | None]]) -> Self:
        """From a stamp of each site."""
        phases, unknown = Counter(sorted(stamp % step for stamp, _ in stamps)), {one is None for _, one in stamps}
        return cls(step=step, phase=phases.most_common(1)[0][0], cautious=len(unknown) > 1)

    def given_in(self, stamps: np.ndarray, convention: Convention | None) -> np.ndarray:
        """The first slot at which these readings surely exist."""
        ends_later = convention == "start" or (convention is None and self.cautious)
        return -((self.phase - stamps) // self.step) + ends_later

    def seen_from(self, stamps: np.ndarray, convention: Convention | None) -> np.ndarray:
        """The last slot that is surely over when these readings exist."""
        return (stamps - self.phase) // self.step + (convention == "start")

    def ticks(self, slots: range) -> np.ndarray:
        return np.arange(slots.start, slots.stop) * self.step + self.phase

    def term(self, scaled: np.ndarray, times: pd.DatetimeIndex, convention: Convention | None, of: range) -> np.ndarray:
        """What a site gives in each of these slots: NaN without a reading."""
        first = int(self.given_in(microseconds(times[:1]), convention)[0])
        return _taken(np.clip(scaled, *_LIMITS), np.arange(of.start, of.stop) - first)


@dataclass(frozen=True)
class NeighbourMean:
    slots: Slots
    first: int
    # By slot: NaN where it is withheld.
    values: np.ndarray

    @classmethod
    def of_others(cls, slots: Slots, first: int, own: np.ndarray, total: np.ndarray, count: np.ndarray) -> Self:
        """`total` and `count` are the group's, with the site's `own` term. A count of 0 withholds a slot."""
        others = count - ~np.isnan(own)
        mean = (total - np.nan_to_num(own)) / np.where(others > 0, others, np.nan)
        return cls(slots, first, mean.astype(np.float32))

    def at(self, times: pd.DatetimeIndex, convention: Convention | None) -> np.ndarray:
        return _taken(self.values, self.slots.seen_from(microseconds(times), convention) - self.first)

    def followed_by(self, later: "NeighbourMean") -> "NeighbourMean":
        kept = _taken(self.values, np.arange(later.first - self.first)).astype(np.float32)
        return NeighbourMean(self.slots, self.first, np.concatenate([kept, later.values])) if kept.size else later


def past_columns(mean: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """The mean, its last change, and its distance from the site's own reading, which stands in where it is withheld."""
    known = np.where(np.isnan(mean), own, mean)
    return [known, np.nan_to_num(np.diff(mean, prepend=np.nan)), known - own]


def day_before(
    mean: np.ndarray, step: pd.Timedelta, positions: np.ndarray, newest: np.ndarray, usual: float
) -> np.ndarray:
    """At the same time of the latest day that has arrived."""
    day = max(round(pd.Timedelta(days=1) / step), 1)
    return np.nan_to_num(_taken(mean, positions + (newest - positions) // day * day), nan=usual)


def _taken(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.where((places >= 0) & (places < len(values)), values.take(places, mode="clip"), np.nan)
