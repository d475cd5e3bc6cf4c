"""What trees derive from a site's windows, kept from message to message. Losing it changes nothing but the time."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fl_energy.data.windows.windows import Windows, join_windows
from fl_energy.models.shape import InputShape
from fl_energy.models.trees.rows import Rows, training_rows

# Of rows in one process. Sites take turns, so dropping the oldest would drop each just before it is needed: the
# first to come stay.
_MOST_BYTES = 2**30

T = TypeVar("T")

_kept: dict[Hashable, tuple[Any, int, list[weakref.ref[Any]]]] = {}


def remembered(
    owners: Sequence[object], name: Hashable, make: Callable[[], T], size: Callable[[T], int] | None = None
) -> T:
    """Kept while all `owners` live, so it must not refer to them. Without a `size`, there is always room."""
    key = name, *map(id, owners)
    if key in _kept:
        return _kept[key][0]
    value = make()
    needed = size(value) if size else 0
    # A copy, because the garbage collector may drop entries at any time.
    if needed + sum(entry[1] for entry in _kept.copy().values()) <= _MOST_BYTES:
        forget = _kept.pop
        _kept[key] = value, needed, [weakref.ref(owner, lambda _: forget(key, None)) for owner in owners]
    return value


def rows_of(parts: Sequence[Windows], shape: InputShape) -> Rows:
    """The training rows of these windows joined, stored by column as the libraries and `ColumnTree` read them."""

    def make() -> Rows:
        rows = training_rows(join_windows(parts), shape)
        return replace(rows, features=np.asfortranarray(rows.features))

    return remembered(parts, shape, make, lambda rows: rows.features.nbytes + rows.residuals.nbytes)
