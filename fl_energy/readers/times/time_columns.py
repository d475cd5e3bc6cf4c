"""Which columns tell the time, and the stamps that they give together."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention, DateOrder
from fl_energy.errors import choose
from fl_energy.readers import vocabulary
from fl_energy.readers.columns import matching_columns
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.sheet import Sheet
from fl_energy.readers.times.stamps import Stamps, parse_stamps
from fl_energy.readers.times.times_of_day import DAY_SECONDS, ZONE_HOURS, utc_offset
from fl_energy.readers.vocabulary import CLOCK, DAY_ZERO, STAMP, YEAR_NUMBER, looks_like, mostly, words_of

_PERIODS_A_DAY = (24, 48, 96)
_TIME_OF_DAY = vocabulary.HOUR | {"time", "period", "uhrzeit", "zeit", "tid", "tijd", "hhmm", "hrmn"}
_OF_THE_STAMP = _TIME_OF_DAY | vocabulary.TIME | vocabulary.START | vocabulary.END | vocabulary.BESIDE_TIME
_OF_THE_STAMP |= {"column", "reading", "read", "usage", "meter", "clock", *ZONE_HOURS}
# A date's form in a heading, in English, German, Dutch, French, Spanish or Italian.
_SPELT_ORDERS: dict[DateOrder, str] = {
    "dmy": r"(?:dd?|tt|jj|gg)\W?mm?\W?(?:yy|jj|aa)",
    "mdy": r"mm?\W?(?:dd?|tt)\W?(?:yy|jj|aa)",
    "ymd": r"(?:yy|aa)+\W?mm\W?(?:dd|jj)",
}


def column_named(wanted: str, cells: pd.DataFrame, key: str) -> str:
    matches = matching_columns(wanted, list(cells.columns))
    if len(matches) != 1:
        raise FormatError(f"there is no single column {wanted!r}. {choose(key, cells.columns)}")
    return matches[0]


def given_time_columns(cells: pd.DataFrame, options: ReadOptions) -> list[str]:
    return [column_named(name, cells, options.key("time_columns")) for name in options.format.time_columns or []]


def read_time(sheet: Sheet, options: ReadOptions, *, dates_only: bool = False) -> tuple[Stamps, list[str]]:
    """The stamps, and the columns that they come from."""
    cells = sheet.cells
    given = given_time_columns(cells, options)
    first = given[0] if given else _date_column(sheet)
    options = options.expecting(_spelt_order(sheet.captions.get(first, "")))
    is_year = mostly(cells[first], YEAR_NUMBER)
    if is_year and (day_of_year := _day_of_year_column(cells, given)):
        used = [first, day_of_year]
        stamps = _from_days_of_year(cells[first], cells[day_of_year], options)
    elif is_year:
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

    if not dates_only and (given or stamps.wall.is_normalized):
        rest = given[len(used) :] if given else _time_of_day_columns(cells.drop(columns=used), first, stamps)
        stamps = _add_time_of_day(stamps, cells[rest], options) if rest else stamps
        used += rest
    stamps = replace(stamps, convention=stamps.convention or _convention(sheet.heading(*used)))
    return in_stated_zone(stamps, sheet.heading(*used), options), used


def likely_time_columns(sheet: Sheet, options: ReadOptions) -> list[str]:
    """Before they are read: the column of dates, and any of times of day."""
    if given := options.format.time_columns:
        return [name for wanted in given for name in matching_columns(wanted, list(sheet.cells.columns))[:1]]
    clocks = [name for name, column in sheet.cells.items() if mostly(column, CLOCK)]
    return [_date_column(sheet), *filter(None, clocks[:1] or [_hour_column(sheet.cells)])]


def _spelt_order(heading: str) -> DateOrder | None:
    return next((order for order, form in _SPELT_ORDERS.items() if re.search(f"(?i)(?<![a-z]){form}", heading)), None)


def _day_of_year_column(cells: pd.DataFrame, given: list[str]) -> str | None:
    if not given and _by_words(cells, vocabulary.MONTH) and _by_words(cells, vocabulary.DAY):
        return None
    for name in given[1:2] if given else cells.columns:
        words = words_of(name)
        if words & vocabulary.DAY_OF_YEAR or (words & vocabulary.DAY and words & vocabulary.YEAR):
            return name
        if (given or words & vocabulary.DAY) and pd.to_numeric(cells[name], errors="coerce").max() > 31:
            return name
    return None


def _from_days_of_year(years: pd.Series, days: pd.Series, options: ReadOptions) -> Stamps:
    new_years = parse_stamps(years.str.removesuffix(".0") + "-01-01", options)
    numbers = pd.to_numeric(days, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    sound = (numbers >= 1) & (numbers <= 365 + new_years.wall.is_leap_year) & (numbers % 1 == 0)
    if not sound.all():
        wrong = sound.argmin()
        raise FormatError(f"{days.iloc[wrong]!r} is no day of that year. Correct it.", days.index[wrong])
    return new_years.plus((numbers - 1) * DAY_SECONDS)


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
    """Of several: one that is no revision's, varies, has times of day, states its zone, and starts the interval."""
    candidates = [
        name
        for name, column in sheet.cells.items()
        if name == sheet.anchor or (mostly(column, STAMP) and not mostly(column, DAY_ZERO))
    ]

    def merit(name: str) -> tuple[bool, ...]:
        column, heading = sheet.cells[name], words_of(name)
        zoned = utc_offset(name) is not None or mostly(column, r".*:\d\d(?:\.\d+)?\s?(?:z|[+-]\d\d:?\d\d)")
        timely = bool(heading & (vocabulary.TIME | vocabulary.START | vocabulary.END))
        return (
            not heading & vocabulary.RECORDED,
            (column != column.iloc[0]).any(),
            timely,
            mostly(column, r".*\d:\d\d.*"),
            zoned,
            _convention(name) != "end",
        )

    return max(candidates, key=merit) if len(candidates) > 1 else sheet.anchor


def _by_words(cells: pd.DataFrame, words: frozenset[str]) -> str | None:
    """A column whose whole name is one of `words`, give or take "ending" and the like."""
    beside = vocabulary.START | vocabulary.END | {"of", "the", "local", *ZONE_HOURS}
    return next((name for name in cells if words_of(name) & words and words_of(name) <= words | beside), None)


def _hour_column(cells: pd.DataFrame) -> str | None:
    """Radiation networks head their times of day with the zone alone."""
    zones = (name for name in cells if name.upper() in ("EST", "CST", "MST", "PST", "HST", "LST"))
    return _by_words(cells, _TIME_OF_DAY) or next(zones, None)


def _time_of_day_columns(others: pd.DataFrame, date_column: str, dates: Stamps) -> list[str]:
    clocks = [name for name, column in others.items() if mostly(column, CLOCK)]
    if dates.wall.is_unique:
        # Beside a row for each day, such a time is that of some event: the peak, or sunrise.
        clocks = [name for name in clocks if words_of(name) <= _OF_THE_STAMP or others[name].nunique() == 1]
    if clocks:
        wanted = _convention(date_column) or "start"
        return [max(clocks, key=lambda name: (others[name].nunique() > 1, _convention(name) == wanted))]
    if hour := _hour_column(others):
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


def in_stated_zone(stamps: Stamps, headings: str, options: ReadOptions) -> Stamps:
    """A heading such as "Time (UTC+1)" counts like an offset in every stamp."""
    offset = utc_offset(headings) if options.format.stated_zone else None
    if offset is None or not np.isnan(stamps.offsets).all():
        return stamps
    return replace(stamps, offsets=np.full(len(stamps.rows), offset, dtype=float))
