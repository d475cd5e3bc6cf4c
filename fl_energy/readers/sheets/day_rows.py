"""The layout with a row per day and a column per time of day, turned into a row per reading."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.sheet import Sheet
from fl_energy.readers.times.stamps import Stamps
from fl_energy.readers.times.time_columns import counted_periods, read_time
from fl_energy.readers.times.times_of_day import DAY_SECONDS, parse_clocks
from fl_energy.readers.vocabulary import CLOCK, STAMP, mostly

VALUE = "value"

_MIN_CLOCK_COLUMNS = 6
_NUMBERED = re.compile(r"(\D*?)\s?(\d{1,3})h?")
# The suffix that tells apart the two columns of a repeated hour.
_REPEAT = re.compile(r" \(column \d+\)$")


def time_of_day_headings(sheet: Sheet, options: ReadOptions) -> list[str]:
    """The columns of such a layout; none if the sheet has another."""
    wanted = options.format.row_per_day
    if wanted is False:
        return []
    names = list(sheet.cells.columns)
    headings = [name for name in names if re.fullmatch(CLOCK, _REPEAT.sub("", name), re.IGNORECASE)]
    if len(headings) < _MIN_CLOCK_COLUMNS:
        headings = _numbered_headings(names)
    if wanted and not headings:
        raise FormatError(f"no headings are times of day. Unset {options.key('row_per_day')}.")
    if wanted or not headings:
        return headings
    has_own_times = (
        mostly(sheet.cells[sheet.anchor], r".*\d:\d\d.*") and sheet.cells[sheet.anchor].str[-8:].nunique() > 1
    )
    has_own_times |= any(mostly(sheet.cells[name], CLOCK) for name in names if name not in headings)
    return [] if has_own_times else headings


def unfold_days(sheet: Sheet, headings: list[str], options: ReadOptions) -> tuple[Stamps, pd.DataFrame, list[str]]:
    """Stamps, cells with the readings under VALUE, and the columns that told the date."""
    days, used = read_time(replace(sheet, cells=sheet.cells.drop(columns=headings)), options, dates_only=True)
    values = sheet.cells[headings].stack()
    day_of, heading_of = np.divmod(np.arange(len(values)), len(headings))
    # Empty cells are no rows: they pad the days on which the clocks change.
    filled = (values != "").to_numpy()
    day_of, heading_of = day_of[filled], heading_of[filled]
    others = [name for name in sheet.cells if name not in (*headings, *used) and not mostly(sheet.cells[name], STAMP)]
    cells = sheet.cells[others].iloc[day_of].assign(**{VALUE: values[filled].array})
    return _at_headings(days.take(day_of), headings, heading_of, options), cells, used


def _numbered_headings(names: list[str]) -> list[str]:
    """H1 to H24, 0 to 23, 1 to 96 and the like."""
    by_prefix: dict[str, dict[int, str]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            by_prefix.setdefault(match[1], {})[int(match[2])] = name
    for numbered in by_prefix.values():
        first, count = min(numbered), len(numbered)
        if first <= 1 and max(numbered) == first + count - 1 and count in (24, 25, 48, 50, 96, 100):
            return list(numbered.values())
    return []


def _at_headings(days: Stamps, headings: list[str], heading_of: np.ndarray, options: ReadOptions) -> Stamps:
    numbered = [int(match[2]) for name in headings if (match := _NUMBERED.fullmatch(name))]
    if len(numbered) == len(headings):
        numbers, per_day = np.array(numbered), len(numbered) // 24 * 24 or 24
        if numbers.min() == 0 or len(numbers) < 24:
            return days.plus(numbers[heading_of] * DAY_SECONDS / per_day)
        return counted_periods(days, numbers[heading_of], per_day, options)
    clocks = parse_clocks([_REPEAT.sub("", name) for name in headings], [days.rows[0] - 1] * len(headings))
    seconds = clocks.seconds.copy()
    if seconds[-1] == 0 and seconds[-2] > seconds[0]:
        seconds[-1] = DAY_SECONDS
    convention = "start" if clocks.intervals else "end" if seconds.max() == DAY_SECONDS else None
    return replace(days.plus(seconds[heading_of]), convention=convention)  # type: ignore[arg-type]
