"""The times of a file that holds every issue of a forecast, as they are written."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fl_energy.errors import listing
from fl_energy.readers import vocabulary
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.sheet import Sheet
from fl_energy.readers.times.stamps import Stamps, parse_stamps
from fl_energy.readers.times.time_columns import in_stated_zone, read_time
from fl_energy.readers.times.zones import either_instant
from fl_energy.readers.weather_issues.issue_columns import IssueColumns, find_issue_columns, holds_stamps, opt_out
from fl_energy.readers.weather_issues.leads import read_leads


@dataclass(frozen=True)
class Issues:
    """At least two of issue time, valid time and lead."""

    issued: Stamps | None
    valid: Stamps | None
    leads: np.ndarray | None
    columns: list[str]
    note: str

    @property
    def stamps(self) -> Stamps:
        stamps = self.valid or self.issued
        assert stamps is not None
        return stamps

    def take(self, positions: np.ndarray) -> "Issues":
        issued, valid = (stamps.take(positions) if stamps else None for stamps in (self.issued, self.valid))
        return replace(self, issued=issued, valid=valid, leads=None if self.leads is None else self.leads[positions])

    def pairs(self) -> np.ndarray:
        """A number for each pair of issue and valid time."""
        parts = [stamps.as_numbers() for stamps in (self.valid, self.issued) if stamps]
        parts += [] if self.leads is None else [self.leads]
        frame = pd.DataFrame(dict(enumerate(parts)))
        return frame.groupby(list(frame.columns)).ngroup().to_numpy()


def read_issues(sheet: Sheet, durations: dict[str, str], options: ReadOptions) -> Issues | None:
    """None for an ordinary file. `durations` has the units of the columns that are stored as such."""
    settings = options.format
    if settings.issue_column is False or not (found := find_issue_columns(sheet.cells, options)):
        return None
    issued, valid, valid_columns = _read_stamps(sheet, found, options)
    if issued and valid and not (found.lead or settings.issue_column) and _is_its_day(found.issue[0], issued, valid):
        return None
    sources = [f"issued at {listing(found.issue)}"] if found.issue else []
    leads = None
    if lead := found.lead:
        leads, remark = read_leads(sheet.cells[lead], f"{lead} {sheet.captions[lead]}", durations.get(lead), options)
        sources.append(f"lead from {lead!r}{remark}")
    sources += [f"valid at {listing(valid_columns)}"] if valid else []

    if issued and valid and not _looks_ahead(issued, valid, options):
        # The day on which observations were exported or revised, whatever its heading.
        if not (settings.issue_column or settings.lead_column or (leads is not None and leads.any())):
            return None
        if (valid.as_numbers() != issued.as_numbers()).any():
            raise FormatError(
                f"no time in {listing(valid_columns)} is after its issue in {listing(found.issue)}. "
                f"Correct {options.key('issue_column')} or {options.key('time_columns')}. {opt_out(options)}",
                valid.rows[0],
            )
    if sheet.undated:
        # An issue time that is written on its first row only would pass the rest off as a footer.
        raise FormatError(f"{sheet.anchor!r} is empty. Fill it in on every row, or remove the row.", sheet.undated[0])
    if issued and not valid and leads is not None:
        _check_no_hour_is_left(sheet.cells.drop(columns=[*found.issue, lead]), issued, leads, found, options)
    others = [name for name, column in sheet.cells.items() if vocabulary.mostly(column, vocabulary.STAMP)]
    columns = [*found.issue, *([lead] if lead else []), *valid_columns, *found.valid, *others]
    note = f"issues of a forecast: {', '.join(sources)}"
    return Issues(issued, valid, leads, list(dict.fromkeys(columns)), note)


def _read_stamps(
    sheet: Sheet, found: IssueColumns, options: ReadOptions
) -> tuple[Stamps | None, Stamps | None, list[str]]:
    """Issue times, valid times and the latter's columns. Either may show the order of day and month for both."""
    if not found.valid:
        return _read_issued(sheet, found.issue, options), None, []
    if not found.issue:
        return None, *_read_valid(sheet, found, options)
    try:
        valid, used = _read_valid(sheet, found, options)
    except FormatError:
        valid, used = _read_valid(sheet, found, options.expecting(_read_issued(sheet, found.issue, options).date_order))
    issued = _read_issued(sheet, found.issue, options.expecting(valid.date_order))
    if issued.date_order and valid.date_order and issued.date_order != valid.date_order:
        raise FormatError(
            f"{found.issue[0]!r} reads as {issued.date_order} and {used[0]!r} as {valid.date_order}. "
            f"Set {options.key('date_order')}.",
            valid.rows[0],
        )
    return issued, replace(valid, date_order=valid.date_order or issued.date_order), used


def _read_valid(sheet: Sheet, found: IssueColumns, options: ReadOptions) -> tuple[Stamps, list[str]]:
    cells = sheet.cells
    _check_filled(cells[found.valid[:1]], options)
    other_times = [name for name in cells if name not in found.valid and holds_stamps(cells[name])]
    cells = cells.drop(columns=[*found.issue, *other_times, *([found.lead] if found.lead else [])])
    return read_time(replace(sheet, cells=cells, anchor=found.valid[0]), options)


def _read_issued(sheet: Sheet, names: list[str], options: ReadOptions) -> Stamps:
    _check_filled(sheet.cells[names], options)
    stamps = parse_stamps(sheet.cells[names[0]], options)
    if names[1:]:
        stamps = stamps.at_clocks(sheet.cells[names[1]].str.replace(r"^(\d{3})$", r"0\1", regex=True))
    return in_stated_zone(replace(stamps, convention=None), sheet.heading(*names), options)


def _check_filled(cells: pd.DataFrame, options: ReadOptions) -> None:
    for name, column in cells.items():
        if (blank := column == "").any():
            raise FormatError(f"{name!r} is empty. Fill it in on every row. {opt_out(options)}", blank.idxmax())


def _is_its_day(heading: str, issued: Stamps, valid: Stamps) -> bool:
    """A `date` or `reference_date` that only repeats the day of the stamp beside it."""
    vague = vocabulary.words_of(heading) <= {"date", "time", "reference", "ref", "base"}
    return vague and bool((issued.wall == valid.wall.normalize()).all())


def _looks_ahead(issued: Stamps, valid: Stamps, options: ReadOptions) -> bool:
    first, second = (either_instant(stamps, options.timezone)[0].tz_localize(None) for stamps in (issued, valid))
    return bool((second > first).any())


def _check_no_hour_is_left(
    others: pd.DataFrame, issued: Stamps, leads: np.ndarray, found: IssueColumns, options: ReadOptions
) -> None:
    """A run of noon that was read as one of midnight would be known twelve hours early."""
    if len(found.issue) > 1 or (issued.wall != issued.wall.normalize()).any():
        return
    for name, column in others.items():
        words = vocabulary.words_of(name)
        if not words or not words <= vocabulary.HOUR | {"time", "utc", "local"}:
            continue
        hours = pd.to_numeric(column.str.extract(r"^(\d\d?)")[0]).to_numpy(dtype=float, na_value=np.nan)
        if np.nansum(hours) and (hours % 24 != (issued.wall + leads).hour).any():
            raise FormatError(
                f"{name!r} may be the time of day of {found.issue[0]!r}. If so, set {options.key('issue_column')} to "
                f"[{found.issue[0]}, {name}]; otherwise rename or remove the column."
            )
