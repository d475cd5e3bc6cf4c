"""The layout with a row per series and a column per stamp, turned on its side."""

import numpy as np
import pandas as pd

from fl_energy.readers import vocabulary
from fl_energy.readers.options import FormatError
from fl_energy.readers.vocabulary import STAMP, looks_like, mostly, words_of

_FEWEST_STAMPS = 6
_HEAD_ROWS = 20


def with_stamps_down(cells: pd.DataFrame) -> pd.DataFrame:
    """Any other layout stays. The columns' numbers then count as the rows'."""
    if len(cells.columns) <= _FEWEST_STAMPS:
        return cells
    head = cells.head(_HEAD_ROWS)
    stamped = vocabulary.matches(head.to_numpy().ravel().tolist(), STAMP).reshape(head.shape)
    rows = np.flatnonzero(stamped.any(axis=1))
    if not rows.size or stamped[rows[-1]].sum() < _FEWEST_STAMPS or stamped[rows[-1], 0]:
        return cells
    header, body, is_stamp = cells.iloc[rows[-1]], cells.iloc[rows[-1] + 1 :], stamped[rows[-1]]
    if body.empty or not mostly(body.loc[:, is_stamp].stack(), vocabulary.NUMBER):
        return cells
    labels = body.loc[:, : is_stamp.argmax() - 1]
    units = [at for at in labels if words_of(header[at]) and words_of(header[at]) <= vocabulary.UNIT_COLUMN]
    series = body.loc[:, is_stamp].T.set_axis(range(1, len(body) + 1), axis=1)
    series.insert(0, 0, header[is_stamp])
    top = [["time", *_names(labels.drop(columns=units))]]
    top += [["", *(f"[{unit}]" if unit else "" for unit in body[at])] for at in units[:1]]
    first = int(series.index[0]) + 1
    above = pd.DataFrame(top, range(first - len(top), first), dtype=str)
    return pd.concat([above, series.set_axis(series.index + 1)])


def _names(labels: pd.DataFrame) -> pd.Series:
    """From as many of the first columns as tell the rows apart."""
    names = pd.Series("", labels.index)
    for _, column in labels.items():
        names = (names + " " + column).str.strip()
        if names.is_unique and (names != "").all() and not looks_like(names, vocabulary.NUMBER).all():
            return names
    if names.is_unique:
        return "series " + names
    raise FormatError(
        "the stamps head the columns, and this row is named like another. Rename it.", names.duplicated().idxmax()
    )
