"""The kinds of value that settings take."""

import json
import re
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, NonNegativeInt, PositiveInt


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, serialize_by_alias=True)

    def but(self, **changes: Any) -> Self:
        """A copy with other values. They are not checked: what users give goes through `load_experiment`."""
        return self.model_copy(update=changes)


def _plain(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        raise ValueError("expected numbers, text, or lists of them") from None


class PluginSections(Section):
    """Takes a section for any name. Those are checked once the plug-ins are loaded, which opening a run never does."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[dict[str, Any], BeforeValidator(_plain)]] = Field(init=False)

    @property
    def of_plugins(self) -> dict[str, dict[str, Any]]:
        return self.__pydantic_extra__


MONTHLY = "monthly"
_MOST_LEVELS = 999
_SECONDS_IN = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def parse_duration(text: str) -> timedelta:
    match = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*(s|min|h|d|w)", text.strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError("expected a duration such as 30min, 12h, 365d or 8w")
    return timedelta(seconds=float(match[1]) * _SECONDS_IN[match[2]])


def _share_duration_or_day(value: Any) -> float | str:
    with suppress(TypeError, ValueError):
        if 0 < float(value) < 1:
            return float(value)
    try:
        if parse_day(str(value)) is None:
            parse_duration(str(value))
    except ValueError:
        raise ValueError(
            "expected a share between 0 and 1, such as 0.7, a duration such as 365d, or a day such as 2013-01-01"
        ) from None
    return str(value)


def parse_day(span: float | str) -> date | None:
    """None for a share or a duration."""
    return date.fromisoformat(str(span)) if re.fullmatch(r"\d{4}-\d\d-\d\d", str(span)) else None


@cache
def _zones_by_lower_name() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _known_zone(name: str) -> str:
    if name.lower() not in _zones_by_lower_name():
        raise ValueError("expected a time zone name such as Europe/Lisbon or UTC")
    return _zones_by_lower_name()[name.lower()]


def _duration(value: Any) -> str:
    parse_duration(str(value))
    return str(value)


def _known_encoding(name: str) -> str:
    try:
        b"0000".decode(name, errors="ignore")
    except LookupError:
        raise ValueError("expected an encoding such as utf-8, cp1250 or shift_jis") from None
    return name


def _separator(value: Any) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value), str(value))
    if len(character) != 1 or not character.isascii() or character.isalnum() or character in '"\r\n\0':
        raise ValueError("expected one punctuation mark, or tab, or space")
    return character


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float | Path) else value


def _split_on_commas(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else as_list(value)


def _levels(value: Any) -> Any:
    """A whole number stands for that many levels, evenly spaced."""
    if isinstance(value, list) or not re.fullmatch(r"\s*\d+\s*", str(value)) or int(value) < 2:
        return _split_on_commas(value)
    if (count := int(value)) > _MOST_LEVELS:
        raise ValueError(f"expected levels between 0 and 1, or how many of them: at most {_MOST_LEVELS}")
    return [round(number / (count + 1), 6) for number in range(1, count + 1)]


def _time_of_day(value: Any) -> str:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", str(value).strip())
    if not match:
        raise ValueError("expected a time of day from 00:00 to 23:59, such as 10:00")
    return f"{int(match[1]):02}:{match[2]}"


def parse_time_of_day(text: str) -> timedelta:
    return timedelta(hours=int(text[:2]), minutes=int(text[3:]))


def _delay(value: Any) -> str | None:
    return None if value is None or re.fullmatch(r"0+\s*(s|min|h|d|w)?", str(value)) else _duration(value)


def _cadence(value: Any) -> str:
    if str(value).strip().lower() == MONTHLY:
        return MONTHLY
    with suppress(ValueError):
        if parse_duration(str(value)) >= timedelta(days=1):
            return str(value)
    raise ValueError("expected monthly, or a duration of a day or more, such as 30d")


Span = Annotated[float | str, BeforeValidator(_share_duration_or_day)]
Zone = Annotated[str, AfterValidator(_known_zone)]
Share = Annotated[float, Field(gt=0, le=1)]
BelowOne = Annotated[float, Field(ge=0, lt=1)]
Text = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
Names = Annotated[list[Text], BeforeValidator(as_list)]
Widths = Annotated[list[PositiveInt], BeforeValidator(as_list)]
DateOrder = Literal["dmy", "mdy", "ymd"]
CalendarTerm = Literal["hour", "half-day", "weekday", "month", "season"]
CalendarTerms = Annotated[list[CalendarTerm], BeforeValidator(as_list)]
Duration = Annotated[str, BeforeValidator(_duration)]
Delay = Annotated[str | None, BeforeValidator(_delay)]
Cadence = Annotated[str, BeforeValidator(_cadence)]
TimesOfDay = Annotated[
    list[Annotated[str, BeforeValidator(_time_of_day)]],
    BeforeValidator(_split_on_commas),
    AfterValidator(lambda times: sorted(set(times))),
]
Encoding = Annotated[str, AfterValidator(_known_encoding)]
Separator = Annotated[str, BeforeValidator(_separator)]
Convention = Literal["start", "end"]
Quantity = Literal["counter", "energy", "power", "angle", "running-mean"]
Seeds = Annotated[list[NonNegativeInt], BeforeValidator(_split_on_commas), Field(min_length=1)]
Quantiles = Annotated[
    list[Annotated[float, Field(gt=0, lt=1)]],
    BeforeValidator(_levels),
    AfterValidator(lambda levels: sorted(set(levels))),
]
