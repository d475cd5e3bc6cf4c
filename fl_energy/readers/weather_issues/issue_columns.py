"""Which columns of a file of forecasts hold the issue time, the lead and the valid time."""

from dataclasses import dataclass

import pandas as pd

from fl_energy.errors import choose, listing
from fl_energy.readers import vocabulary
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.times.time_columns import column_named, given_time_columns
from fl_energy.readers.vocabulary import CLOCK, mostly, names_issue, words_of
from fl_energy.readers.weather_issues.leads import LEAD, UNIT_SECONDS

# Stamps that are numbers: 2024013006, Unix epochs, and spreadsheet days from 1995 on.
_NUMERIC_STAMP = r"(?:199|20\d)\d[01]\d[0-3]\d(?:\d\d){0,3}|1\d{9}(?:\d{3}){0,3}(?:\.\d+)?|[3-5]\d{4}(?:[.,]\d+)?"
_ZONE_WORDS = {"utc", "gmt", "local", "z"}
_NOT_VALID = vocabulary.RECORDED | {"sunrise", "sunset"}
_VALID_WORDS = (
    vocabulary.VALID | vocabulary.TIME | vocabulary.YEAR | vocabulary.START | vocabulary.END | vocabulary.BESIDE_TIME
) | {"event"}


@dataclass(frozen=True)
class IssueColumns:
    # A stamp, or a date and its time of day. Empty if the issue is the valid time less the lead.
    issue: list[str]
    lead: str | None
    # The columns that may hold the valid time or its date.
    valid: list[str]


def find_issue_columns(cells: pd.DataFrame, options: ReadOptions) -> IssueColumns | None:
    """None for an ordinary file. A column counts only if its whole heading and its values both fit."""
    settings = options.format
    timed = [name for name in cells if holds_stamps(cells[name])]
    given = given_time_columns(cells, options)
    issue = _issue(cells, [name for name in timed if name not in given], options)
    valid = [name for name in given if name not in issue][:1] or [
        name for name in cells if name not in issue and _is_valid_time(cells[name], timed)
    ]
    if not issue and not settings.lead_column and not given:
        issue, valid = _beside_valid_time(valid)
    if not issue and not settings.lead_column:
        return None
    lead = _lead(cells.drop(columns=[*issue, *valid, *given], errors="ignore"), options)
    if not issue:
        issue, valid = _beside_valid_time(valid)
    if not issue and not (given or any(words_of(name) & vocabulary.VALID for name in valid)):
        raise FormatError(
            f"the lead {lead!r} may count from the stamps or up to them. Name their column in "
            f"{options.key('issue_column')} for issue times, or in {options.key('time_columns')} for valid times."
        )
    others = [name for name in timed if name not in issue and not (names_issue(name) or words_of(name) & _NOT_VALID)]
    certain = bool(issue and (settings.issue_column or words_of(issue[0]) & vocabulary.ISSUE))
    if certain and not (lead or valid) and len(others) == 1:
        valid = others
    if not (settings.issue_column or settings.lead_column) and _merely_similar(cells, issue[0], lead, valid):
        return None
    if lead or valid:
        return IssueColumns(issue, lead, valid)
    if settings.issue_column or others or any(map(_hints_at_lead, cells.columns.drop(issue))):
        keys = f"{options.key('lead_column')} or {options.key('time_columns')}"
        raise FormatError(
            f"{issue[0]!r} holds issue times, but no column says what time a row is for. "
            f"{choose(keys, cells.columns.drop(issue))} {opt_out(options)}"
        )
    return None


def opt_out(options: ReadOptions) -> str:
    return f"If the file holds no issues of a forecast, set {options.key('issue_column')} to false."


def holds_stamps(column: pd.Series) -> bool:
    # The first pattern is much quicker to compile.
    if not mostly(column, r"-?\d*\.?\d*") and mostly(column, vocabulary.STAMP):
        return not mostly(column, vocabulary.DAY_ZERO)
    timely = vocabulary.TIME | vocabulary.VALID | vocabulary.ISSUE | vocabulary.MAYBE_ISSUE | vocabulary.RECORDED
    return bool(words_of(column.name) & timely) and mostly(column, _NUMERIC_STAMP)


def _hints_at_lead(name: str) -> bool:
    return bool(words_of(name) & vocabulary.LEAD)


def _is_valid_time(column: pd.Series, timed: list[str]) -> bool:
    words = words_of(column.name)
    is_year = words & vocabulary.YEAR and mostly(column, vocabulary.YEAR_NUMBER)
    return words <= _VALID_WORDS and bool(column.name in timed or is_year)


def _issue(cells: pd.DataFrame, timed: list[str], options: ReadOptions) -> list[str]:
    key, given = options.key("issue_column"), options.format.issue_column
    if isinstance(given, list):
        return [column_named(name, cells, key) for name in given]
    found = [column_named(given, cells, key)] if given else [name for name in timed if names_issue(name)]
    if not found and options.weather:
        found = [name for name in timed if names_issue(name, vocabulary.AT_HAND)][:1]
    if not found:
        return []
    if len({frozenset(words_of(name) - _ZONE_WORDS) for name in found}) > 1:
        raise FormatError(
            f"{listing(found)} could each be the issue time. Set {key} to the one at which a forecast was at hand. "
            + opt_out(options)
        )
    date = max(found, key=lambda name: bool(words_of(name) & {"utc", "gmt"}))
    if not vocabulary.looks_like(cells[date].drop_duplicates(), r"[^:]{0,8}|[^:]*\D[^:]*|.*\D00:00[:.0]*Z?").all():
        return [date]
    return [date, *[name for name in cells if name != date and names_issue(name) and _holds_hours(cells[name])][:1]]


def _holds_hours(column: pd.Series) -> bool:
    """A bare `run` may as well count the runs, so it must keep to the hours at which weather models start."""
    if words_of(column.name) & (vocabulary.HOUR | {"time", "utc"}):
        return mostly(column, rf"{CLOCK}|(?:[01]?\d|2[0-3])(?:[0-5]\d)?z?")
    return bool(vocabulary.looks_like(column, rf"{CLOCK}|\d\d?z|(?:0?[0369]|12|15|18|21)(?:00)?").all())


def _beside_valid_time(timed: list[str]) -> tuple[list[str], list[str]]:
    """GRIB tools call the issue plain `time`, beside `valid_time`."""
    named = [name for name in timed if words_of(name) & vocabulary.VALID and not words_of(name) & vocabulary.END]
    plain = [name for name in timed if words_of(name) and words_of(name) <= {"time", "date", "forecast"}]
    return (plain, named) if named and len(plain) == 1 else ([], timed)


def _lead(cells: pd.DataFrame, options: ReadOptions) -> str | None:
    key, given = options.key("lead_column"), options.format.lead_column
    if given is not None:
        return column_named(given, cells, key) if given else None
    found = [name for name in cells if names_lead(name) and mostly(cells[name], LEAD)]
    found = [name for name in found if _hints_at_lead(name)] or found
    if len(found) > 1:
        raise FormatError(f"{listing(found)} could each be the lead. Set {key} to one of them.")
    return found[0] if found else None


def names_lead(heading: str) -> bool:
    words = words_of(heading)
    core = words - UNIT_SECONDS.keys() - {"forecast", "fcst", "fc", "time", "in", "prediction"}
    if not core:
        return bool(words & {"forecast", "fcst", "fc"})
    return core <= vocabulary.LEAD | vocabulary.MAYBE_LEAD or words == {"forecast", "period"}


def _merely_similar(cells: pd.DataFrame, issue: str, lead: str | None, valid: list[str]) -> bool:
    """Observations have a `reference_time` too, a new one on each row, beside a row count or an interval's end."""
    if words_of(issue) & (vocabulary.ISSUE | {"forecast"}) or (lead and _hints_at_lead(lead)):
        return False
    if any(not words_of(name) & (vocabulary.END | _ZONE_WORDS) or words_of(name) & vocabulary.VALID for name in valid):
        return False
    other = lead or next(iter(valid), None)
    return other is None or cells.groupby(issue)[other].nunique().median() == 1
