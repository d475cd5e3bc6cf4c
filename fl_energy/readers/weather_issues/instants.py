"""Issue and valid times as true instants. Stamps repeat in such a file, so the hour that autumn repeats needs care."""

import numpy as np
import pandas as pd

from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.times.stamps import Stamps
from fl_energy.readers.times.zones import Instants, either_instant, skipped_hour, states_offsets, zone_note
from fl_energy.readers.weather_issues.issues import Issues


def issue_instants(issues: Issues, options: ReadOptions) -> Instants:
    """Each row's issue and valid time, as two levels of an index. A lead is elapsed time."""
    stated = {states_offsets(stamps) for stamps in (issues.valid, issues.issued) if stamps}
    zone, leads = options.timezone, issues.leads
    if len(stated) > 1 and not zone:
        raise FormatError(
            f"of the issue and the valid time, only one states its zone. Give the other's as {options.zone_flag}.",
            issues.stamps.rows[0],
        )
    if leads is None:
        issued, valid = _without_leads(issues, options)
    elif issues.issued and issues.valid:
        issued = _agreed(issues.issued, issues.valid, leads, options)
        valid = issued + leads
    else:
        times = _settled(issues.stamps, *_candidates(issues.stamps, options), leads, options)
        issued, valid = (times - leads, times) if issues.valid else (times, times + leads)
    index = pd.MultiIndex.from_arrays([pd.DatetimeIndex(times) for times in (issued, valid)])
    if zone or stated == {True}:
        index = index.set_levels([level.tz_localize("UTC") for level in index.levels])
    return Instants(index, zone_note(all(stated), zone) + (", where no zone is stated" if len(stated) > 1 else ""))


def _candidates(stamps: Stamps, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    early, late = (times.tz_localize(None).to_numpy() for times in either_instant(stamps, options.timezone))
    if np.isnat(early).any():
        raise skipped_hour(stamps, int(np.isnat(early).argmax()), options)
    return early, late


def _agreed(issued: Stamps, valid: Stamps, leads: np.ndarray, options: ReadOptions) -> np.ndarray:
    """The issue times from which the leads reach the valid times."""
    (early, late), targets = _candidates(issued, options), _candidates(valid, options)
    early_fits, late_fits = ((one + leads == targets[0]) | (one + leads == targets[1]) for one in (early, late))
    if (wrong := np.flatnonzero(~early_fits & ~late_fits)).size:
        at = wrong[0]
        raise FormatError(
            f"the issue {issued.wall[at]} and a lead of {leads[at] / np.timedelta64(1, 'h'):g} h do not give the valid "
            f"time {valid.wall[at]}. Correct the row, or check {options.key('lead_unit')} and {options.zone_flag}, as "
            f"a lead is elapsed time. To go by the valid time alone, set {options.key('lead_column')} to false.",
            issued.rows[at],
        )
    return _settled(issued, np.where(early_fits, early, late), np.where(late_fits, late, early), leads, options)


def _without_leads(issues: Issues, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    assert issues.issued is not None
    early, late = _candidates(issues.issued, options)
    targets = _candidates(issues.stamps, options)
    # Two issues under one stamp show as valid times that repeat, and nothing says where the second begins.
    doubled = pd.Index(issues.pairs()).duplicated() & (early != late) & (targets[0] == targets[1])
    if doubled.any():
        raise _ambiguous(issues.issued, int(doubled.argmax()), options)
    _, firsts, issue_of = np.unique(early, return_index=True, return_inverse=True)
    each = _settled(issues.issued.take(firsts), early[firsts], late[firsts], np.zeros(len(firsts)), options)
    return each[issue_of], _settled(issues.stamps, *targets, issue_of, options)


def _settled(
    stamps: Stamps, early: np.ndarray, late: np.ndarray, series: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """One instant for each stamp. Rows with the same value in `series` follow one clock."""
    times = early.copy()
    for label in np.unique(series[early != late]):
        members = np.flatnonzero(series == label)
        chosen = _choose(early[members], late[members])
        if chosen is None:
            raise _ambiguous(stamps, members[(early != late)[members]][0], options)
        times[members] = chosen
    return times


def _choose(early: np.ndarray, late: np.ndarray) -> np.ndarray | None:
    """A stamp that is there twice goes by the order of rows; one that is there once, by which keeps the steps even."""
    in_doubt, index = early != late, pd.Index(early)
    twice = index.duplicated(keep=False) & in_doubt
    steps = np.sign(np.diff(index.asi8))
    if twice.any():
        shuffled = min((steps > 0).sum(), (steps < 0).sum()) > index[in_doubt].normalize().nunique()
        if shuffled or not index[~in_doubt].is_unique or index[twice].value_counts().max() > 2:
            return None
    times = np.where(twice & index.duplicated(keep="last" if steps.sum() < 0 else "first"), late, early)
    once = in_doubt & ~twice
    # Each autumn is decided by itself, from the stamps around it.
    for year in index[once].year.unique():
        lone = once & (index.year == year)
        near = ~once | lone
        other = np.where(lone, late, times)
        as_early, as_late = (len(np.unique(np.diff(np.unique(one[near])))) for one in (times, other))
        if as_early == as_late:
            return None
        times = times if as_early < as_late else other
    return times


def _ambiguous(stamps: Stamps, position: int, options: ReadOptions) -> FormatError:
    return FormatError(
        f"{stamps.wall[position]} comes twice in {options.timezone}, whose clocks go back, and the other rows do not "
        "show which is meant. Write the stamps in UTC or with their offsets.",
        stamps.rows[position],
    )
