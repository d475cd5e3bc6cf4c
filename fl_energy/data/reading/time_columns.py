"""Which columns tell the time, and the stamps that they give together."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.data.columns import matching_columns
from fl_energy.data.reading import vocabulary
from fl_energy.data.reading.options import FormatError, ReadOptions
from fl_energy.data.reading.sheet import Sheet
from fl_energy.data.reading.stamps import Stamps, parse_stamps
from fl_energy.data.reading.times_of_day import DAY_SECONDS
from fl_energy.data.reading.vocabulary import CLOCK, STAMP, looks_like, mostly, words_of
from fl_energy.errors import choose

_PERIODS_A_DAY = (24, 48, 96)
_ZONE_IN_HEADING = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])\s*(?:([+-])(\d\d?):?(\d\d)?)?", re.IGNORECASE)


def column_named(wanted: str, cells: pd.DataFrame, key: str) -> str:
    matches = matching_columns(wanted, list(cells.columns))
    if len(matches) != 1:
        raise FormatError(f"there is no single column {wanted!r}. {choose(key, cells.columns)}")
    return matches[0]


def read_time(sheet: Sheet, options: ReadOptions, *, dates_only: bool = False) -> tuple[Stamps, list[str]]:
    """The stamps, and the columns that they come from."""
    cells = sheet.cells
    given = [column_named(name, cells, options.key("time_columns")) for name in options.format.time_columns or []]
    first = given[0] if given else _date_column(sheet)
    if mostly(cells[first], r"(?:19|20)\d\d(?:\.0)?"):
        used = given[:3] or [first, *(_by_words(cells, words) or "" for words in (vocabulary.MONTH, vocabulary.DAY))]
        if len(used) < 3 or "" in used:
            raise FormatError(
                f"{first!r} holds years, but month and day are missing. Set {options.key('time_columns')}."
            )
        year, month, day = (cells[name].str.removesuffix(".0") for name in used)
        stamps = parse_stamps(year + "-" + month + "-" + day, options)
    else:
        used = [first]
        stamps = parse_stamps(cells[first], options, several_a_day=dates_only)

    if not dates_only and (given or (stamps.wall == stamps.wall.normalize()).all()):
        rest = given[len(used) :] if given else _time_of_day_columns(cells.drop(columns=used), first, stamps)
        stamps = _add_time_of_day(stamps, cells[rest], options) if rest else stamps
        used += rest
    headings = " ".join(f"{name} {sheet.units.get(name, '')}" for name in used)
    return in_stated_zone(replace(stamps, convention=stamps.convention or _convention(headings)), headings), used


def counted_periods(dates: Stamps, numbers: np.ndarray, per_day: int, options: ReadOptions) -> Stamps:
    """Periods numbered from 1, stamped at their end. Some files count on through a day of 23 or 25 hours."""
    seconds = numbers * (DAY_SECONDS / per_day)
    stamps = replace(dates.plus(seconds), convention="end")
    if options.timezone:
        starts, ends = (
            days.tz_localize(options.timezone, ambiguous=True, nonexistent="shift_forward").tz_convert(None)
            for days in (dates.wall, dates.wall + pd.Timedelta(days=1))
        )
        lengths, last = (ends - starts).total_seconds(), pd.Series(seconds).groupby(dates.wall).transform("max")
        if ((lengths != DAY_SECONDS) & (last.to_numpy() == lengths)).any():
            return replace(replace(stamps, wall=starts).plus(seconds), offsets=np.zeros(len(numbers)))
    if (beyond := np.flatnonzero(numbers > per_day)).size:
        raise FormatError(
            f"period {numbers[beyond[0]]:g} is past the day's end. If the clocks went back, give {options.zone_flag}.",
            dates.rows[beyond[0]],
        )
    return stamps


def _convention(heading: str) -> Convention | None:
    words = words_of(heading)
    starts, ends = bool(words & vocabulary.START), bool(words & vocabulary.END)
    return None if starts == ends else "start" if starts else "end"


def _date_column(sheet: Sheet) -> str:
    """Of several: the one that varies, has times of day, states its zone, and starts the interval."""
    candidates = [
        name
        for name, column in sheet.cells.items()
        if name == sheet.anchor or (mostly(column, STAMP) and not mostly(column, "(?:1899|1900|1970)-.*"))
    ]

    def merit(name: str) -> tuple[bool, ...]:
        column, heading = sheet.cells[name], words_of(name)
        zoned = bool(_ZONE_IN_HEADING.search(name)) or mostly(column, r".*:\d\d(?:\.\d+)?\s?(?:z|[+-]\d\d:?\d\d)")
        timely = bool(heading & (vocabulary.TIME | vocabulary.START | vocabulary.END))
        return (
            (column != column.iloc[0]).any(),
            timely,
            mostly(column, r".*\d:\d\d.*"),
            zoned,
            _convention(name) != "end",
        )

    return max(candidates, key=merit) if len(candidates) > 1 else sheet.anchor


def _by_words(cells: pd.DataFrame, words: frozenset[str]) -> str | None:
    """A column whose whole name is one of `words`, give or take "ending" and the like."""
    beside = vocabulary.START | vocabulary.END | {"of", "the", "utc", "local"}
    return next((name for name in cells if words_of(name) & words and words_of(name) <= words | beside), None)


def _time_of_day_columns(others: pd.DataFrame, date_column: str, dates: Stamps) -> list[str]:
    clocks = [name for name, column in others.items() if mostly(column, CLOCK)]
    if clocks:
        wanted = _convention(date_column) or "start"
        return [max(clocks, key=lambda name: (others[name].nunique() > 1, _convention(name) == wanted))]
    if hour := _by_words(others, vocabulary.HOUR | {"time", "period", "uhrzeit", "zeit", "tid", "tijd"}):
        return [hour, minute] if (minute := _by_words(others, vocabulary.MINUTE)) else [hour]
    if dates.wall.is_unique:
        return []
    for name, column in others.items():
        values = set(column.unique())
        if any(
            {str(n) for n in range(1, count)} <= values and len(values) <= count * 25 / 24 for count in _PERIODS_A_DAY
        ):
            return [name]
    return []


def _add_time_of_day(dates: Stamps, cells: pd.DataFrame, options: ReadOptions) -> Stamps:
    for name, column in cells.items():
        if (column == "").any():
            raise FormatError(f"{name!r} is empty, so the row has no time. Correct it.", (column == "").idxmax())
    if not mostly(cells.iloc[:, 0], r"\d+(?:\.0)?"):
        return dates.at_clocks(cells.iloc[:, 0])
    for name, column in cells.items():
        if not (whole := looks_like(column, r"\d{1,4}(?:\.0)?")).all():
            raise FormatError(f"{column[whole.idxmin()]!r} in {name!r} is no whole number. Correct it.", whole.idxmin())
    hours, *minutes = (column.astype(float).astype(int) for _, column in cells.items())
    if minutes:
        return dates.at_clocks(hours.astype(str) + ":" + minutes[0].astype(str).str.zfill(2))
    last = hours.groupby(dates.wall).max().median()
    if last > 100:
        return dates.at_clocks(hours.astype(str).str.zfill(4))
    if hours.min() == 0 or last < 23:
        return dates.at_clocks(hours.astype(str))
    return counted_periods(dates, hours.to_numpy(), min(_PERIODS_A_DAY, key=lambda count: abs(count - last)), options)


def in_stated_zone(stamps: Stamps, headings: str) -> Stamps:
    """A heading such as "Time (UTC+1)" counts like an offset in every stamp."""
    zone = _ZONE_IN_HEADING.search(headings)
    if not zone or not np.isnan(stamps.offsets).all():
        return stamps
    seconds = int(zone[2] or 0) * 3600 + int(zone[3] or 0) * 60
    return replace(stamps, offsets=np.full(len(stamps.rows), -seconds if zone[1] == "-" else seconds, dtype=float))
