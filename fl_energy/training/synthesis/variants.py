"""Many windows that follow from a client's few synthetic ones, so that only their labels need to travel.

Fifty windows do not show a network what a site does at every hour and level. The same fifty, seen from each of their
steps, do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fl_energy.models.forecaster import Forecaster
from fl_energy.models.shape import InputShape
from fl_energy.training.synthesis.mixture import as_windows, site_place

# Of the random multiple of two other windows' difference that a variant gets: in the target, and in other columns.
_SPREADS = (0.5, 0.3)
# Of the logarithm of the random factor on each of its readings. A mixture's draws are smoother than real windows.
_JITTER = 0.35
_LABELLED_AT_ONCE = 512
# How many different pasts each window is given.
_PASTS = 8
# Rows are compared in so many levels to the unit, and up to a size at which no sum overflows.
_LEVELS, _LARGEST = 128, 16


@dataclass(frozen=True)
class Variants:
    """The client and the server each build them from the uploaded blocks."""

    blocks: np.ndarray
    shape: InputShape
    # Each origin has inputs of its own, so no other step of a window could be one.
    fixed_origins: bool
    count: int
    seed: int

    def inputs(self, picks: np.ndarray | slice) -> np.ndarray:
        """As blocks, whose targets mean nothing yet."""
        # Unlike the newer generators, this one draws the same under every NumPy, and a site may have another.
        rng, blocks = np.random.RandomState(self.seed % 2**32), self._lengthened
        sources = rng.randint(len(blocks), size=(3, self.count), dtype=np.int64)[:, picks]
        shifts = rng.randint(self._earlier_steps + 1, size=(3, self.count), dtype=np.int64)
        factors = rng.normal(0, 1, (self.count, 1, 1)).astype(np.float32)[picks]
        # Each variant has its own stretch of one sequence, so that building a few does not draw the noise of all.
        jitter = rng.lognormal(-(_JITTER**2) / 2, _JITTER, self.count + self.blocks.shape[1])
        rows = self._rows_from_earlier_origins()[shifts[:, picks]]
        made, plus, minus = blocks[sources[..., None], rows]
        made += factors * self._spreads() * (plus - minus)
        made[..., 0] *= sliding_window_view(jitter, self.blocks.shape[1])[: self.count][picks]
        low, high = blocks.min(axis=(0, 1)), blocks.max(axis=(0, 1))
        # A few windows seldom hold a peak, and peaks make most of a load's error.
        high[0] = max(high[0], 1)
        return made.clip(low, high)

    def labels_by(self, teacher: Forecaster) -> np.ndarray:
        parts = (slice(start, start + _LABELLED_AT_ONCE) for start in range(0, self.count, _LABELLED_AT_ONCE))
        return np.concatenate([teacher.predict(as_windows(self.inputs(part), self.shape))[..., 0] for part in parts])

    def labelled(self, labels: np.ndarray, picks: np.ndarray) -> np.ndarray:
        made = self.inputs(picks)
        made[:, self.shape.window :, 0] = labels[picks]
        return made

    @cached_property
    def _lengthened(self) -> np.ndarray:
        """The blocks, with the steps before them that earlier origins need. Other blocks lend these."""
        blocks, window = self.blocks.astype(np.float32), self.shape.window
        if not self._earlier_steps:
            return blocks
        rows, lengthened = blocks[:, :window].reshape(-1, blocks.shape[2]), []
        for alike in _rows_like_the_first(blocks[:, :window]).T:
            before = np.arange(len(rows)) - 1
            before[::window] = alike - 1
            chain = [np.arange(0, len(rows), window)]
            for _ in range(self._earlier_steps):
                chain.append(before[chain[-1]])
            lengthened.append(np.concatenate([rows[np.stack(chain[:0:-1], axis=1)], blocks], axis=1))
        whole = np.concatenate(lengthened)
        if (site := site_place(self.shape)) is not None:
            whole[..., site] = whole[:, -1:, site]
        return whole

    @property
    def _earlier_steps(self) -> int:
        return 0 if self.fixed_origins else self.shape.window - 1

    def _rows_from_earlier_origins(self) -> np.ndarray:
        """By how many steps earlier: the rows of a lengthened block."""
        window, earlier = self.shape.window, self._earlier_steps
        leads = window + self.shape.gap + np.arange(self.shape.horizon)
        held = np.concatenate([np.arange(-earlier, window), leads])
        return np.searchsorted(held, held[earlier:] - np.arange(earlier + 1)[:, None])

    def _spreads(self) -> np.ndarray:
        spreads = np.full(self.shape.past_width, _SPREADS[1], np.float32)
        spreads[0] = _SPREADS[0]
        if (site := site_place(self.shape)) is not None:
            spreads[site] = 0
        return spreads


def _rows_like_the_first(pasts: np.ndarray) -> np.ndarray:
    """For each window, the rows in the windows' later halves that are most like its first, numbered through."""
    # In whole numbers, so that the client's machine and the server's cannot rank them differently.
    whole = np.rint(pasts.clip(-_LARGEST, _LARGEST) * _LEVELS).astype(np.int64)
    # What changes within a window counts, such as the time of day, and the season hardly does.
    weights = np.ptp(whole, axis=1).sum(axis=0) // len(whole)
    later = np.arange(whole[..., 0].size).reshape(whole.shape[:2])[:, whole.shape[1] // 2 :].ravel()
    rows = whole.reshape(-1, whole.shape[2])[later]
    distances = (np.square((rows - first) * weights).sum(axis=1) for first in whole[:, 0])
    return np.stack([later[np.argsort(one, kind="stable")[:_PASTS]] for one in distances])


def variant_count(blocks: np.ndarray, shape: InputShape, each: int) -> int:
    """How many variants to label: `each` for every block, but their labels never outweigh the blocks."""
    return min(each * len(blocks), blocks.size // shape.horizon)
