"""Calendar dates, with the order of day and month decided from the whole column."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from fl_energy.config.values import DateOrder
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.vocabulary import MONTHS

_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")


def parse_dates(
    texts: Sequence[str], rows: Sequence[int], options: ReadOptions, several_a_day: bool
) -> tuple[list[date], DateOrder | None]:
    """Read distinct date texts. The order comes back as None where the spelling needs none."""
    parts = [_split(text) for text in texts]
    readings = {order: [_read_date(*one, order) for one in parts] for order in _ORDERS}
    order: DateOrder | None = None
    if any(readings[other] != readings["dmy"] for other in _ORDERS):
        order = options.format.date_order or _decide(readings, several_a_day) or options.dialect.date_order
        if order is None:
            raise FormatError(
                f"{texts[0]!r} can be read day first or month first, and no other row decides it. "
                f"Set {options.key('date_order')} to dmy, mdy or ymd.",
                rows[0],
            )
    dates = []
    for text, row, day in zip(texts, rows, readings[order or "dmy"], strict=True):
        if day is None:
            in_order = f" in the order {order}" if order else ""
            cure = f", or set {options.key('date_order')}" if order else ""
            raise FormatError(f"{text!r} is not a date{in_order}. Correct it{cure}.", row)
        dates.append(day)
    return dates, order


def _decide(readings: dict[DateOrder, list[date | None]], several_a_day: bool) -> DateOrder | None:
    # Days that follow each other come first, so that one mistyped date cannot flip the whole column.
    # Twelve lone dates or fewer could as well be months.
    if several_a_day or len(readings["dmy"]) > 12:
        runs = {order: _following_days(dates) for order, dates in readings.items()}
        best, runner_up = sorted(runs, key=runs.__getitem__, reverse=True)[:2]
        if runs[best] > 2 * runs[runner_up]:
            return best
    failures = {order: dates.count(None) for order, dates in readings.items()}
    likely = [order for order in _ORDERS if failures[order] == min(failures.values())]
    return likely[0] if all(readings[order] == readings[likely[0]] for order in likely) else None


def _following_days(dates: list[date | None]) -> int:
    return sum(1 for one, other in pairwise(dates) if one and other and abs((other - one).days) == 1)


def _split(text: str) -> tuple[list[str], int | None]:
    """A date's numbers, and its month if that is named. A weekday comes first, so the last name counts."""
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]], None
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d_]{3,}", text.lower()) if len(numbers) == 2 else []
    return numbers, next((month for word in words[::-1] if (month := MONTHS.get(word[:4], MONTHS.get(word[:3])))), None)


def _read_date(numbers: list[str], named_month: int | None, order: DateOrder) -> date | None:
    if len(numbers) != (2 if named_month else 3):
        return None
    if named_month:
        year_first = len(numbers[0]) == 4
        fields = dict(zip("yd" if year_first else "dy", numbers, strict=True)) | {"m": str(named_month)}
    else:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(fields["y"]) not in (2, 4):
        return None
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        return date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, OverflowError):
        return None
