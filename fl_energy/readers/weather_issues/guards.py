"""Refusals that keep the issues of a forecast from being read as one series, in which later ones would leak."""

import pandas as pd

from fl_energy.readers import vocabulary
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.keys import find_keys
from fl_energy.readers.sheets.sheet import Sheet
from fl_energy.readers.times.stamps import Stamps
from fl_energy.readers.times.zones import either_instant
from fl_energy.readers.vocabulary import mostly, words_of
from fl_energy.readers.weather_issues.instants import issue_instants
from fl_energy.readers.weather_issues.issue_columns import holds_stamps, names_lead, opt_out
from fl_energy.readers.weather_issues.issues import Issues, read_issues
from fl_energy.readers.weather_issues.leads import LEAD

# Fewer repeated stamps than this share may be no more than the hour that autumn repeats.
_FEW = 0.1
_RUN = vocabulary.ISSUE | {"run", "cycle", "version"}
_BESIDE_RUN = vocabulary.BESIDE_TIME | {"id", "number", "time"}


def refuse_issues_as_readings(sheet: Sheet, durations: dict[str, str], options: ReadOptions) -> None:
    given = options.format.issue_column or options.format.lead_column
    try:
        issues = read_issues(sheet, durations, options)
        evident = issues is not None and (given or _evidently_issues(sheet, issues, options))
    except FormatError:
        # Columns that do not read as issues are no evidence of any.
        if given:
            raise
        return
    if issues and evident:
        raise FormatError(f"these are no readings but {issues.note}. Give the file as --weather. {opt_out(options)}")


def _evidently_issues(sheet: Sheet, issues: Issues, options: ReadOptions) -> bool:
    """Leads that fit, or one site's stamp under several issues."""
    if not issues.valid:
        return True
    cells = sheet.cells.drop(columns=issues.columns)
    site, registers = find_keys(cells, issues.stamps, options)
    keys = cells[[site, *registers] if site else registers]
    stamps, pairs = (keys.assign(**{"": times}).duplicated() for times in (issues.stamps.as_numbers(), issues.pairs()))
    if (stamps & ~pairs).any():
        return True
    if issues.leads is not None:
        issue_instants(issues, options)
    return issues.leads is not None


def refuse_leads_as_times(time_columns: list[str], row_per_day: bool, options: ReadOptions) -> None:
    """Leads from 1 to 48 look like the half-hours of a day."""
    if options.format.issue_column is False or options.format.time_columns:
        return
    if row_per_day and words_of(time_columns[0]) & vocabulary.ISSUE:
        raise FormatError(
            f"{time_columns[0]!r} seems to hold issues of a forecast, with a column per lead. Write a row per issue "
            f"and lead. {opt_out(options)}"
        )
    for name in time_columns[1:]:
        if words_of(name) & (vocabulary.LEAD | {"horizon", "forecast"}) and names_lead(name):
            raise FormatError(f"{name!r} seems to hold leads. {_cure(time_columns[0], name, True, options)}")


def refuse_unnamed_issues(
    cells: pd.DataFrame, stamps: Stamps, time_column: str, keys: list[str], options: ReadOptions
) -> None:
    """Stamps that repeat while a second time or a lead changes, whatever `duplicates` says."""
    settings = options.format
    instants = pd.Series(stamps.as_numbers(), cells.index)
    if settings.issue_column is False or instants.is_unique:
        return
    named = [settings.site_column, settings.register_column]
    leads = [name for name in cells if _lead_like(cells[name])]
    runs = [name for name in cells if words_of(name) & _RUN and words_of(name) <= _RUN | _BESIDE_RUN]
    suspects = [name for name in cells if name not in named and (name in leads + runs or holds_stamps(cells[name]))]
    if not suspects:
        return
    early, late = either_instant(stamps, options.timezone)
    keys = [key for key in keys if key not in suspects]
    frame = cells.assign(**{"": instants})[early == late]
    repeats = frame.duplicated(["", *keys])
    with_other_values = repeats & ~frame.drop(columns=suspects).duplicated()
    for name in suspects:
        changed = with_other_values & ~frame.duplicated(["", *keys, name])
        marks = words_of(name) & (vocabulary.ISSUE | vocabulary.RECORDED | vocabulary.LEAD | {"forecast"})
        # An interval's end, or a row count, also differs between the two passes of a repeated hour.
        innocent = not marks and (frame[name].is_unique or words_of(name) & vocabulary.END)
        if changed.any() and not (innocent and repeats.mean() < _FEW):
            row = changed.idxmax()
            raise FormatError(
                f"{stamps.wall[cells.index.get_loc(row)]} is also on an earlier row with another {name!r}, as if the "
                f"file held several issues of a forecast. {_cure(time_column, name, name in leads, options)}",
                row,
            )


def _lead_like(column: pd.Series) -> bool:
    hinted = words_of(column.name) & (vocabulary.LEAD | vocabulary.MAYBE_LEAD) or names_lead(column.name)
    return mostly(column, LEAD if hinted else r"pt\d+[hm].*|\d+ days? .*|\+?\d+\s?(?:h|hours?|min)")


def _cure(time_column: str, other: str, is_lead: bool, options: ReadOptions) -> str:
    issue = options.key("issue_column")
    if not is_lead:
        return f"Set {issue} to the column that gives each row's issue as a date and time. {opt_out(options)}"
    return (
        f"Set {options.key('lead_column')} to {other!r}, and name {time_column!r} in {issue} if it is the issue time, "
        f"or in {options.key('time_columns')} if it is the valid time. {opt_out(options)}"
    )
