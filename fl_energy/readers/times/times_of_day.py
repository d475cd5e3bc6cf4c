"""Times of day, with any offset or interval that they state."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fl_energy.readers.options import FormatError

DAY_SECONDS = 86400

# Abbreviations that mean one thing only: CST and IST do not.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
ZONE_HOURS |= {"eet": 2, "eest": 3, "aest": 10, "aedt": 11, "edt": -4, "est": -5, "mdt": -6, "mst": -7}
ZONE_HOURS |= {"pdt": -7, "pst": -8}
_UTC = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z])\s*(?:([+-])\s?(\d\d?)(?::?(\d\d)|(\.\d+))?(?!\d|\s?min))?", re.IGNORECASE
)

_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?|h)?\s*"
    r"(?:(?P<half>[ap])\.?m\.?|uhr)?\s*(?P<zone>[a-z]{1,4})?\s*"
    r"(?:(?P<sign>[+-])(?P<offset_hours>[01]?\d):?(?P<offset_minutes>[0-5]\d)?)?\s*(?:\[.*\]|\(.*\)|[a-z]{3,4})?",
    re.IGNORECASE,
)
_HOUR_MINUTE = r"(\d\d?)(?:[:.](\d\d))?(?::00)?"
_REMARK = r"\s*[(\[][^()\[\]]*[)\]]"
_INTERVAL = re.compile(
    rf"{_HOUR_MINUTE}(?:{_REMARK})?\s*(?:[-\u2013]|to)\s*(?:\S{{6,10}}\s)?{_HOUR_MINUTE}(?:{_REMARK}|\s(?:UTC|GMT)\S*)?"
)
# Spreadsheets write a bare time of day with their day zero in front.
_DAY_ZERO = re.compile(r"^(?:1899-12-3[01]|1900-01-01|1970-01-01)[ T]")


@dataclass(frozen=True)
class Clocks:
    seconds: np.ndarray
    # Seconds ahead of UTC; NaN where the text does not say.
    offsets: np.ndarray
    # The texts are intervals, and `seconds` are their starts.
    intervals: bool


def utc_offset(text: str) -> float | None:
    """Seconds ahead of UTC, if the text says "UTC", "GMT+1" or the like. "GMT/BST" is no single offset."""
    zone = _UTC.search(text)
    if not zone or "BST" in text:
        return None
    seconds = (int(zone[2] or 0) + float(zone[4] or 0)) * 3600 + int(zone[3] or 0) * 60
    return -seconds if zone[1] == "-" else seconds


def parse_clocks(texts: Sequence[str], rows: Sequence[int]) -> Clocks:
    """Read distinct texts. An empty one is midnight."""
    starts = _interval_starts(texts)
    if starts is not None:
        return Clocks(starts, np.array([utc_offset(text) for text in texts], dtype=float), intervals=True)
    seconds, offsets = np.array([_read_clock(text, row) for text, row in zip(texts, rows, strict=True)]).T
    return Clocks(seconds, offsets, intervals=False)


def _interval_starts(texts: Sequence[str]) -> np.ndarray | None:
    """10:00-11:00 is an interval, not a time and an offset, if the second part moves with the first."""
    spans = []
    for text in texts:
        match = _INTERVAL.fullmatch(text)
        if not match:
            return None
        start_hour, start_minute, end_hour, end_minute = map(int, match.groups("0"))
        spans.append((start_hour * 3600 + start_minute * 60, end_hour * 3600 + end_minute * 60))
    commonest = Counter((end - start) % DAY_SECONDS for start, end in spans).most_common(1)[0][1]
    is_plain = commonest > max(len(spans) / 2, 1) or all("to" in text for text in texts)
    return np.array([start for start, _ in spans], dtype=float) if is_plain else None


def _read_clock(text: str, row: int) -> tuple[float, float]:
    if not text:
        return 0.0, np.nan
    match = _CLOCK.fullmatch(_DAY_ZERO.sub("", text))
    if not match or int(match["hour"]) > (12 if match["half"] else 24):
        raise FormatError(f"{text[:60]!r} is not a time of day. Correct it.", row)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    seconds = hour * 3600 + int(match["minute"] or 0) * 60 + float((match["second"] or "0").replace(",", "."))
    if match["sign"]:
        offset = int(match["offset_hours"]) * 3600 + int(match["offset_minutes"] or 0) * 60
        return seconds, -offset if match["sign"] == "-" else offset
    if not match["zone"]:
        return seconds, np.nan if (stated := utc_offset(text)) is None else stated
    if match["zone"].lower() not in ZONE_HOURS:
        raise FormatError(
            f"{match['zone']!r} names no single zone. Remove it from the stamps, and give --timezone.", row
        )
    return seconds, ZONE_HOURS[match["zone"].lower()] * 3600
