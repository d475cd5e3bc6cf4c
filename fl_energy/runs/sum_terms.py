"""A client's terms in a sum of neighbours, and which two sums must not both exist."""

import json
from dataclasses import dataclass

import numpy as np

from fl_energy.data.features.neighbour_means import COARSE_STEP


@dataclass(frozen=True)
class SumTerms:
    """Times are in microseconds."""

    members: list[str]
    # The members whose policies lack `regroup`.
    objectors: list[str]
    step: int
    ticks: np.ndarray
    terms: np.ndarray
    coarse: bool = True

    @classmethod
    def stored(cls, parties: str, step: int, ticks: bytes, terms: bytes) -> "SumTerms":
        """An earlier release stored only the members, and did not round the terms."""
        named, arrays = json.loads(parties), (np.frombuffer(ticks, "<i8"), np.frombuffer(terms, "<f8"))
        if isinstance(named, list):
            return cls(named, named, step, *arrays, coarse=False)
        return cls(named["members"], named["objectors"], step, *arrays)

    def may_follow(self, earlier: "SumTerms", sites: int) -> bool:
        """The difference of two sums can bare a member of either, so all of both must have consented."""
        return self._repeats(earlier, sites) or (not self.objectors and {*earlier.objectors} <= {*self.members})

    def is_like(self, other: "SumTerms") -> bool:
        arrays = (self.ticks, other.ticks), (self.terms, other.terms)
        return self.members == other.members and all(np.array_equal(*pair) for pair in arrays)

    def _repeats(self, earlier: "SumTerms", sites: int) -> bool:
        """Whether the two are the same wherever they meet."""
        if self.step != earlier.step or (self.ticks[0] - earlier.ticks[0]) % self.step:
            return False
        _, own, theirs = np.intersect1d(self.ticks, earlier.ticks, assume_unique=True, return_indices=True)
        apart = np.abs(self.terms[own] - earlier.terms[theirs])
        rounding = 0 if earlier.coarse else sites * (COARSE_STEP / 2 + 1e-6)
        return not own.size or (self.members == earlier.members and bool((apart <= rounding).all()))
