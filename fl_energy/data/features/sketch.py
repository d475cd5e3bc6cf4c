"""A few signs that tell which sites see the same weather, and from which no reading can be worked out."""

from collections.abc import Iterable

import numpy as np

# Primes, so that no sign belongs to one time of day.
WIDTHS = (31, 127, 509, 2039)
_FEWEST_CHANGES = 8
_DAY = 86_400_000_000


def width_for(steps: float) -> int:
    """With room for gaps."""
    return max((width for width in WIDTHS if 2 * _FEWEST_CHANGES * width <= steps), default=WIDTHS[0])


def sketch_of(terms: Iterable[tuple[int, np.ndarray]], step: int, width: int) -> np.ndarray:
    """`terms` are a first slot and scaled readings. A sign is that of the sum over every `width`-th slot.

    What is summed is how a reading's change differs from that of the day before: the weather, less the daily cycle.
    """
    day, sums, counts = max(round(_DAY / step), 1), np.zeros(width), np.zeros(width)
    for first, readings in terms:
        changes = np.diff(readings)
        unusual = changes[day:] - changes[:-day]
        (known,) = np.nonzero(~np.isnan(unusual))
        sums += np.bincount((first + known) % width, unusual[known], width)
        counts += np.bincount((first + known) % width, minlength=width)
    return np.where(counts >= _FEWEST_CHANGES, np.sign(sums), 0).astype(np.int8)
