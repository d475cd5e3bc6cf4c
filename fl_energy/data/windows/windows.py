"""Windows over a series, held as views: memory does not grow with the window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import as_strided


@dataclass(frozen=True)
class Windows:
    # A row per step: the target first, with short gaps filled, and the `ahead_width` columns known ahead last.
    series: np.ndarray
    # The target to learn: NaN where it was not measured.
    observed: np.ndarray
    origins: np.ndarray
    window: int
    horizon: int
    ahead_width: int
    # The steps between an origin's row and its first lead, where readings arrive late.
    gap: int = 0

    def __len__(self) -> int:
        return len(self.origins)

    def at(self, origins: np.ndarray) -> "Windows":
        return replace(self, origins=origins)

    def sample(self, count: int | None, seed: int) -> "Windows":
        """All of them, if there are no more than `count`."""
        if count is None or count >= len(self):
            return self
        return self.at(np.sort(np.random.default_rng(seed).choice(self.origins, count, replace=False)))

    def inputs(self, picks: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Every column up to and including each origin, and after it only those known ahead."""
        origins = self.origins[picks]
        known_ahead = self.series[:, self.series.shape[1] - self.ahead_width :]
        past = _spans(self.series, self.window)[origins - self.window + 1]
        return past, _spans(known_ahead, self.horizon)[origins + self.gap + 1]

    def targets(self, picks: np.ndarray | slice) -> np.ndarray:
        return _spans(self.observed, self.horizon)[self.origins[picks] + self.gap + 1]

    def trimmed(self) -> "Windows":
        """The same windows, without the rows before the first and after the last."""
        rows = slice(self.origins[0] - self.window + 1, self.origins[-1] + self.gap + self.horizon + 1)
        return replace(self, series=self.series[rows], observed=self.observed[rows], origins=self.origins - rows.start)


def join_windows(parts: Sequence[Windows]) -> Windows:
    if len(parts) == 1:
        return parts[0]
    parts = [part.trimmed() for part in parts]
    starts = np.cumsum([0] + [len(part.series) for part in parts[:-1]])
    return replace(
        parts[0],
        series=np.concatenate([part.series for part in parts]),
        observed=np.concatenate([part.observed for part in parts]),
        origins=np.concatenate([part.origins + start for part, start in zip(parts, starts, strict=True)]),
    )


def complete_runs(present: np.ndarray, length: int) -> np.ndarray:
    """True at each step that ends `length` steps in a row that are all present."""
    counts = np.concatenate([[0], np.cumsum(present)])
    complete = np.zeros(len(present), dtype=bool)
    if length <= len(present):
        complete[length - 1 :] = counts[length:] - counts[:-length] == length
    return complete


def _spans(rows: np.ndarray, length: int) -> np.ndarray:
    """Every run of so many rows. The checks of `sliding_window_view` take longer than gathering a small batch."""
    shape = (max(len(rows) - length + 1, 0), length, *rows.shape[1:])
    return as_strided(rows, shape, (rows.strides[0], *rows.strides), writeable=False)
