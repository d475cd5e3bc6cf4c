"""NEM12, the interval data of Australian meters: a 200 record per register, then a 300 record per day."""

import re
from dataclasses import dataclass
from datetime import date

from fl_energy.readers.grid import ESTIMATED, QUALITY, REGISTER, Grid, as_cells, check_document_size
from fl_energy.readers.options import FormatError, ReadOptions

_START = re.compile(
    rb'(?:sep=.)?\s*"?(?:100"?([,;\t]) ?"?NEM1[23]'
    rb'|200"?([,;\t])(?:"?\w{10,11}"?\2"?[A-Z]\w|[^\r\n]*[\s,;]+"?300"?\2 ?"?\d{8}))',
    re.IGNORECASE,
)
_VALUE = re.compile(r"(?:-?\d*[.,]?\d+(?:[eE][-+]?\d+)?)?", re.ASCII)
_HEADER = ["start time", "site", REGISTER, "unit", "value", QUALITY]
_MINUTES_A_DAY = 1440
_MARKET_TIME = "Etc/GMT-10"
_OUTSIDE_THE_MARKET = ("Australia/Perth", "Australia/Darwin")
_NULL = "N"
# Estimated ahead of a reading, substituted for one, and finally so.
_NOT_MEASURED = ("E", "S", "F")


@dataclass(frozen=True)
class _Register:
    nmi: str
    suffix: str
    unit: str
    minutes: int


@dataclass(frozen=True)
class _Day:
    register: _Register
    day: str
    values: list[str]
    qualities: list[str]


def fits(content: bytes) -> bool:
    return bool(_START.match(content))


def read(content: bytes, options: ReadOptions) -> Grid:
    start = _START.match(content)
    separator = (start[1] or start[2]).decode() if start else ","
    check_document_size(content, "NEM12", max(content.count(separator.encode()), content.count(b"\n")))
    days = _days(re.sub("^sep=.", "", content.decode()).replace('"', "").splitlines(), separator)
    clocks = {
        minutes: [f" {at // 60:02}:{at % 60:02}" for at in range(0, _MINUTES_A_DAY, minutes)]
        for minutes in {day.register.minutes for day in days}
    }
    rows = [
        [day.day + clock, *named, "" if quality == _NULL else value, ESTIMATED * (quality in _NOT_MEASURED)]
        for day in days
        for named in [(day.register.nmi, day.register.suffix, day.register.unit)]
        for clock, value, quality in zip(clocks[day.register.minutes], day.values, day.qualities, strict=True)
    ]
    cells = as_cells([_HEADER, *rows])
    if len({day.register.nmi for day in days}) == 1:
        cells = cells.drop(columns=1).set_axis(range(len(_HEADER) - 1), axis=1)
    zone = options.timezone or ""
    in_market = zone.startswith("Australia/") and zone not in _OUTSIDE_THE_MARKET
    return Grid(cells, "NEM12", has_registers=True, zone=_MARKET_TIME if in_market else None)


def _days(lines: list[str], separator: str) -> list[_Day]:
    days: list[_Day] = []
    register, is_open = None, False
    for row, line in enumerate(lines, start=1):
        kind, *fields = (field.strip() for field in line.split(separator))
        if kind == "100" and fields[:1] == ["NEM13"]:
            raise FormatError("this is NEM13, which has a reading every few months. Ask for the NEM12 interval data.")
        if kind in ("100", "900"):
            register, is_open = None, kind == "100"
        elif kind == "200":
            register = _register(fields, row)
        elif kind == "300" and register:
            days.append(_day(fields, register, row))
        elif kind == "400" and days:
            _note_qualities(fields, days[-1], row)
        elif kind not in ("500", "550") and (kind or any(fields)):
            raise _damaged(f"a record {kind[:20]!r} does not belong here", row)
    if is_open:
        raise _damaged("it ends without its 900 record", len(lines))
    if not days:
        raise FormatError("this NEM12 file has no 300 record, and so no readings. Export it again.")
    return days


def _register(fields: list[str], row: int) -> _Register:
    # Portals may name the register in only one of its three places.
    suffix = next((name for name in fields[3:0:-1] if name), "")
    if len(fields) < 8 or not re.fullmatch(r"0?5|10|15|30|60", fields[7]) or not suffix:
        raise _damaged("the 200 record lacks its NMI, its suffix or the length of its intervals", row)
    return _Register(fields[0], suffix, fields[6].lower().replace("wh", "Wh").replace("mW", "MW"), int(fields[7]))


def _day(fields: list[str], register: _Register, row: int) -> _Day:
    count = _MINUTES_A_DAY // register.minutes
    values, quality = fields[1 : count + 1], "".join(fields[count + 1 : count + 2])
    # Portals may leave the flag out.
    if not re.fullmatch(r"[AEFNSV]\d*", quality) and (quality or len(values) < count or not values[-1][-1:].isdigit()):
        raise _damaged(f"the 300 record does not have {count} values and then a quality flag", row)
    if (odd := next((one for one in values if not _VALUE.fullmatch(one)), None)) is not None:
        raise _damaged(f"{odd[:20]!r} is not a number", row)
    try:
        day = date.fromisoformat(fields[0]).isoformat()
    except ValueError:
        raise _damaged(f"{fields[0][:20]!r} is not a date", row) from None
    return _Day(register, day, [one.replace(",", ".") for one in values], [quality[:1]] * count)


def _note_qualities(fields: list[str], day: _Day, row: int) -> None:
    span = re.match(r"(\d{1,3}),(\d{1,3}),([A-Z])", ",".join(fields))
    if not span or not 1 <= int(span[1]) <= int(span[2]) <= len(day.values):
        raise _damaged("the 400 record names no intervals of its day", row)
    day.qualities[int(span[1]) - 1 : int(span[2])] = [span[3]] * (int(span[2]) - int(span[1]) + 1)


def _damaged(cause: str, row: int) -> FormatError:
    return FormatError(f"this NEM12 file is damaged: {cause}. Export it again.", row)
