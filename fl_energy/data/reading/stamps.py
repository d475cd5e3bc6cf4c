"""Time stamps as written, split into a wall-clock time and the offset it states."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fl_energy.config import DateOrder
from fl_energy.data.reading.dates import parse_dates
from fl_energy.data.reading.options import ReadOptions, RowError

_DATE_AND_CLOCK = r"^(?P<date>.*?)(?:(?:[\s,]+|T)(?P<clock>\d{1,2}:\d\d.*))?$"
_CLOCK = re.compile(
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?\s*"
    r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<offset_hours>\d{1,2}):?(?P<offset_minutes>\d\d)?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stamps:
    wall: pd.DatetimeIndex
    # Seconds ahead of UTC; NaN where the stamp does not say.
    offsets: np.ndarray
    rows: np.ndarray
    date_order: DateOrder | None


def parse_stamps(cells: pd.Series, options: ReadOptions) -> Stamps:
    """Dates and times of day repeat, so each distinct one is read once."""
    rows = cells.index.to_numpy()
    parts = pc.extract_regex(pa.array(cells.str.replace("\n", " ")), _DATE_AND_CLOCK)
    date_codes, date_texts, date_rows = _distinct(pc.struct_field(parts, "date"), rows)
    clock_codes, clock_texts, clock_rows = _distinct(pc.struct_field(parts, "clock"), rows)
    dates, order = parse_dates(date_texts, date_rows, options, several_a_day=len(clock_texts) > 1)
    clocks = np.array([_read_clock(text, row) for text, row in zip(clock_texts, clock_rows, strict=True)])
    since_midnight = np.round(clocks[:, 0] * 1e6).astype("timedelta64[us]")
    wall = np.array(dates, dtype="datetime64[us]")[date_codes] + since_midnight[clock_codes]
    return Stamps(pd.DatetimeIndex(wall), clocks[clock_codes, 1], rows, order)


def _distinct(texts: pa.Array, rows: np.ndarray) -> tuple[np.ndarray, list[str], list[int]]:
    codes, distinct = pd.factorize(texts.to_pandas())
    first_seen = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return codes, list(distinct), rows[first_seen].tolist()


def _read_clock(text: str, row: int) -> tuple[float, float]:
    """Seconds since midnight, and the stated offset."""
    if not text:
        return 0.0, np.nan
    match = _CLOCK.fullmatch(text)
    if not match or int(match["hour"]) > (12 if match["half"] else 24):
        raise RowError(row, f"{text!r} is not a time of day. Correct it.")
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    offset = 0.0 if match["utc"] else np.nan
    if match["sign"]:
        offset = int(match["offset_hours"]) * 3600 + int(match["offset_minutes"] or 0) * 60
        offset *= -1 if match["sign"] == "-" else 1
    return hour * 3600 + int(match["minute"]) * 60 + float(match["second"] or 0), offset
