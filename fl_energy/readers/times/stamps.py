"""One column of stamps, as wall-clock times and the offsets that they state."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fl_energy.config.values import Convention, DateOrder
from fl_energy.memo import memoised
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.times.dates import parse_dates
from fl_energy.readers.times.times_of_day import parse_clocks
from fl_energy.readers.vocabulary import COMPACT, DATE, looks_like, mostly

_DATE_THEN_CLOCK = rf"(?is)^(?P<date>\d{{8}}|{DATE})(?:\s+-\s+|,?\s+|[T_:])?(?P<clock>.*)$"
_CLOCK_THEN_DATE = r"(?is)^(?P<clock>\d\d?:[\d:]+(?:\s?[ap]m)?),?\s+(?P<date>.*)$"
_ISO_END = r"/(?:\d{4}-\d\d-\d\d|P\w+$|\d\d:\d\d)"
_OFFSET = r"(Z|[+-]\d\d:?\d\d)"
# Microseconds in each unit, and the values that give years from about 1973 to 2096.
_UNITS = {
    "excel": (86400e6, 26_000, 72_000),
    "s": (1e6, 1e8, 4e9),
    "ms": (1e3, 1e11, 4e12),
    "us": (1.0, 1e14, 4e15),
    "ns": (1e-3, 1e17, 4e18),
}
_EXCEL_DAYS_BEFORE_1970 = 25569


@dataclass(frozen=True)
class Stamps:
    wall: pd.DatetimeIndex
    # Seconds ahead of UTC; NaN where the stamp does not say.
    offsets: np.ndarray
    rows: np.ndarray
    date_order: DateOrder | None = None
    convention: Convention | None = None

    def take(self, positions: np.ndarray) -> "Stamps":
        return replace(self, wall=self.wall[positions], offsets=self.offsets[positions], rows=self.rows[positions])

    def as_numbers(self) -> np.ndarray:
        """Equal for stamps that name the same time."""
        return self.wall.asi8 - (np.nan_to_num(self.offsets) * 1e6).astype(int)

    def plus(self, seconds: np.ndarray) -> "Stamps":
        return replace(self, wall=self.wall + np.round(seconds * 1e6).astype("timedelta64[us]"))

    def at_clocks(self, cells: pd.Series) -> "Stamps":
        """These dates at the times of day in `cells`."""
        codes, texts, rows = _distinct(cells, self.rows)
        clocks = parse_clocks(texts, rows)
        offsets = self.offsets if np.isnan(clocks.offsets).all() else clocks.offsets[codes]
        convention = "start" if clocks.intervals else self.convention
        return replace(self.plus(clocks.seconds[codes]), offsets=offsets, convention=convention)


@memoised
def parse_stamps(cells: pd.Series, options: ReadOptions, several_a_day: bool = False) -> Stamps:
    """Dates and times of day repeat, so each distinct one is read once."""
    rows = cells.index.to_numpy()
    plain_numbers = mostly(cells, r"\d+(?:[.,]\d+)?(?:e\+?\d+)?")
    if plain_numbers and (options.format.time_unit or not mostly(cells, COMPACT)):
        return _from_numbers(cells, options)
    if re.match(rf"\d{{4}}-.*{_ISO_END}", cells.iloc[0]):
        return replace(parse_stamps(_interval_starts(cells), options, several_a_day), convention="start")
    date_cells, clock_cells = _split(cells)
    codes, texts, first_rows = _distinct(date_cells, rows)
    dates, order = parse_dates(texts, first_rows, options, several_a_day or len(texts) < len(cells))
    midnights = pd.DatetimeIndex(np.array(dates, dtype="datetime64[us]")[codes])
    return Stamps(midnights, np.full(len(cells), np.nan), rows, order).at_clocks(clock_cells)


def _interval_starts(cells: pd.Series) -> pd.Series:
    """Of ISO 8601 intervals. An offset that only the end has holds for the start too."""
    if not re.search(rf"\d:\d\d[\d.]*{_OFFSET}/", cells.iloc[0]):
        cells = cells.str.replace(rf"/.*\d:\d\d[\d.]*{_OFFSET}$", r"\1", regex=True)
    return cells.str.replace("/.*", "", regex=True)


def _split(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    texts = pa.chunked_array(pa.array(cells))
    # Splitting at one character is many times faster than the general pattern.
    for mark in (" ", "T"):
        if looks_like(cells, rf"\d+[-/.]\d+[-/.]\d+{mark}\d\d?:.*").all():
            parts = pc.split_pattern(texts, mark, max_splits=1)
            if pc.min(pc.list_value_length(parts)).as_py() == 2:
                return pc.list_element(parts, 0).to_pandas(), pc.list_element(parts, 1).to_pandas()
    parts = pc.extract_regex(texts, _CLOCK_THEN_DATE if mostly(cells, r"\d\d?:.*") else _DATE_THEN_CLOCK)
    dates = pc.coalesce(pc.struct_field(parts, "date"), texts)
    return dates.to_pandas(), pc.struct_field(parts, "clock").fill_null("").to_pandas()


def _distinct(texts: pd.Series, rows: np.ndarray) -> tuple[np.ndarray, list[str], list[int]]:
    codes, distinct = pd.factorize(texts)
    first_seen = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return codes, list(distinct), rows[first_seen].tolist()


def _from_numbers(cells: pd.Series, options: ReadOptions) -> Stamps:
    """Unix epochs, which are in UTC, or a spreadsheet's serial days, which are wall-clock time."""
    values = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    typical = np.median(np.nan_to_num(values))
    likely = (name for name, (_, low, high) in _UNITS.items() if low <= typical <= high)
    guess = next(likely, "s")
    unit = options.format.time_unit or guess
    microseconds, low, high = _UNITS[unit]
    astray = np.flatnonzero(~((values >= low) & (values <= high)))
    if astray.size:
        raise FormatError(
            f"{cells.iloc[astray[0]]!r} is not a date, an epoch or a spreadsheet day. "
            f"Correct it, or set {options.key('time_columns')} or {options.key('time_unit')}.",
            cells.index[astray[0]],
        )
    serial = unit == "excel"
    wall = pd.DatetimeIndex(
        ((values - serial * _EXCEL_DAYS_BEFORE_1970) * microseconds).round().astype("datetime64[us]")
    )
    return Stamps(
        wall.round("s" if serial else "ms"), np.full(len(cells), np.nan if serial else 0.0), cells.index.to_numpy()
    )
