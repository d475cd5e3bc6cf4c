"""Rows that sum up the others, and carry a date like them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.readers.options import Dialect, FormatError, ReadOptions
from fl_energy.readers.times.stamps import Stamps, parse_stamps
from fl_energy.readers.vocabulary import END, STAMP, TOTAL, matches, mostly, words_of

# So many values above zero hardly add up to the next by chance.
_TERMS_BESIDE_A_REPEATED_STAMP = 3
_TERMS = 10
# Of a total: what the rounding of its terms may add up to.
_ROUNDING = 0.005


def marked_totals(cells: pd.DataFrame, stamps: Stamps, options: ReadOptions) -> np.ndarray:
    """The numbers of the rows, at an end or on another row's stamp, that say "Total" or span many others."""
    index = pd.Index(stamps.as_numbers())
    repeated = np.zeros(len(index), dtype=bool) if index.is_unique else index.duplicated(keep=False)
    suspect = np.union1d(np.flatnonzero(repeated), [0, len(index) - 1])
    rows = cells.iloc[suspect].to_numpy()
    says = matches(rows.ravel().tolist(), TOTAL).reshape(rows.shape)
    marked = np.zeros(len(suspect), dtype=bool)
    for at in np.flatnonzero(says.any(axis=0)):
        # A column in which every reading is a "total" of something tells nothing.
        marked |= says[:, at] & (matches(cells.iloc[:, at], TOTAL).mean() < 1 / 3)
    if repeated.any():
        marked |= (repeated & _spans_others(cells, stamps, options))[suspect]
    return stamps.rows[suspect[marked]]


def _spans_others(cells: pd.DataFrame, stamps: Stamps, options: ReadOptions) -> np.ndarray:
    for name, column in cells.items():
        if words_of(name) & END and mostly(column, STAMP):
            with suppress(FormatError):
                ends = parse_stamps(column, replace(options, dialect=Dialect(stamps.date_order)))
                spans = ends.wall - stamps.wall
                if (usual := spans.median()) > pd.Timedelta(0):
                    # A change of the clocks adds an hour.
                    return np.asarray(spans > 2 * usual + pd.Timedelta(hours=1))
    return np.zeros(len(cells), dtype=bool)


def summing_row(values: pd.DataFrame, stamps: Stamps) -> int | None:
    """The position of the first or last row, if it is the sum of all others."""
    sums = np.array([np.nansum(column.to_numpy()) for _, column in values.items()])
    for end in (len(values) - 1, 0):
        row = values.iloc[end].to_numpy()
        near = (row > 0) & (np.abs(sums - 2 * row) <= _ROUNDING * row)
        if not near.any():
            continue
        summed = values.loc[:, near]
        terms = np.where(summed.max() > row[near], 0, (summed > 0).sum() - 1)
        instants = stamps.as_numbers()
        if (instants == instants[end]).sum() > 1 and terms.max() >= _TERMS_BESIDE_A_REPEATED_STAMP:
            return end
        exact = np.isclose(sums[near], 2 * row[near], rtol=1e-9, atol=0) & (terms >= _TERMS)
        if 2 * exact.sum() >= (row > 0).sum():
            return end
    return None
