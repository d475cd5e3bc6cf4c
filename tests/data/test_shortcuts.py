"""What spares a large fleet work must change nothing."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_energy import memo
from fl_energy.readers.grid import as_cells
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets import sheet

NAMES = ["time", "kWh", "U10", "unit", "mon", "jan12", "site", "a_1b", "", "# x", "2024-01-01", "a b"]
CELLS = ["1.5", "", "7", "abc", "#", "1700000000", "01/02/2024", "2024-01-01 00:00"]
STAMPS = ["2024-01-01 10:00", "2024-01-02T10:00:00.000Z", "2024-01-03 10:00:00+01:00"]


@settings(max_examples=100)
@given(
    st.lists(st.sampled_from(NAMES[:8] * 4 + NAMES), min_size=3, max_size=3),
    st.lists(st.tuples(st.sampled_from(STAMPS * 9 + CELLS), *[st.sampled_from(CELLS)] * 2), min_size=1, max_size=6),
    st.integers(0, 2),
)
def test_a_plain_table_is_the_one_that_the_search_finds(names, rows, turn):
    cells = as_cells([names, *([*row[turn:], *row[:turn]] for row in rows)])

    def found():
        try:
            return [vars(one) | {"cells": one.cells.to_dict()} for one in sheet.find_sheets(cells, ReadOptions())]
        except FormatError as error:
            return str(error)

    quick = found()
    with mock.patch.object(sheet, "_plain_sheet", lambda _: None):
        assert quick == found()


def test_the_usual_export_is_plain():
    assert sheet._plain_sheet(as_cells([["meter", "time", "kWh"], ["7", STAMPS[1], "1.5"]])).anchor == "time"


def test_work_is_shared_only_by_equal_content(monkeypatch):
    calls, times = [], pd.date_range("2024-01-01", periods=3, freq="h", tz="UTC")
    doubled = memo.memoised(lambda column: calls.append(1) or 2 * column.to_numpy())
    column = pd.Series([1.0, 2, 3], times)
    assert doubled(column) is doubled(pd.Series([1.0, 2, 3], times))
    doubled(column.tz_convert("CET"))
    column.iloc[1] = 5
    assert doubled(column).tolist() == [2, 10, 6] and len(calls) == 3
    with pytest.raises(ValueError, match="read-only"):
        doubled(column)[0] = 0
    monkeypatch.setattr(memo, "_MOST_BYTES", 10)
    assert np.array_equal(doubled(column), [2, 10, 6]) and len(calls) == 4
