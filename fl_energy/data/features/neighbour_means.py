"""Means of the other sites' scaled readings, on a clock that they share, and the inputs that follow from them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention, Section
from fl_energy.data.series.clock import microseconds

COLUMNS_A_MEAN = 3
# A site's region, its own group, and the two other groups that are nearest to it.
MOST_MEANS = 4
# In units of the training range. One broken meter then moves the mean only so far.
_LIMITS = (-0.5, 1.5)
# In the same units. Were each site's readings on a grid of its own, a sum could be taken apart into them.
COARSE_STEP = 1 / 64


class Slots(Section):
    """A region's clock, in microseconds. A slot has the readings whose intervals are over by its tick."""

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
    # By slot, a row for each of the site's means. NaN where it is withheld.
    values: np.ndarray

    @classmethod
    def of_others(cls, slots: Slots, first: int, own: np.ndarray, totals: np.ndarray, counts: np.ndarray) -> Self:
        """The site's `own` term is in the first two rows of `totals` and `counts`, where its group has a count."""
        own = np.where((counts[1] > 0) & (np.arange(len(counts)) < 2)[:, None], own, np.nan)
        others = counts - ~np.isnan(own)
        means = (totals - np.nan_to_num(own)) / np.where(others > 0, others, np.nan)
        return cls(slots, first, means.astype(np.float32))

    def at(self, times: pd.DatetimeIndex, convention: Convention | None) -> np.ndarray:
        return _taken(self.values, self.slots.seen_from(microseconds(times), convention) - self.first)

    def followed_by(self, later: "NeighbourMean") -> "NeighbourMean":
        kept = _taken(self.values, np.arange(later.first - self.first)).astype(np.float32)
        return NeighbourMean(self.slots, self.first, np.hstack([kept, later.values])) if kept.size else later


def sums_seen(sums: Mapping[int, np.ndarray], groups: Sequence[int]) -> np.ndarray:
    """From each group's total and count by slot: the totals and the counts behind a site's means.

    `groups` are its own, and then the nearest. One that has no sum counts as empty.
    """
    whole = np.sum(list(sums.values()), axis=0)
    seen = [whole, *(sums.get(group, 0 * whole) for group in groups)]
    return np.stack(seen + [0 * whole] * (MOST_MEANS - len(seen)), axis=1)


def past_columns(means: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """Each mean, its last change, and its distance from the site's own reading.

    Where a group's is withheld the region's stands in, and for that the site's own reading.
    """
    columns, changes = [], np.diff(means, prepend=np.nan)
    region, of_region = np.where(np.isnan(means[0]), own, means[0]), np.nan_to_num(changes[0])
    for mean, change in zip(means, changes, strict=True):
        known = np.where(np.isnan(mean), region, mean)
        columns += [known, np.where(np.isnan(change), of_region, change), known - own]
    return columns


def _taken(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.where((places >= 0) & (places < values.shape[-1]), values.take(places, axis=-1, mode="clip"), np.nan)
