"""From wall-clock stamps to true instants."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.times.stamps import Stamps

_INSTANT = pd.Timedelta(1, "us")
_NEAR_AN_END = pd.Timedelta(hours=3)


@dataclass(frozen=True)
class Instants:
    """In UTC where the stamps or the options give the zone; otherwise as written."""

    times: pd.DatetimeIndex
    note: str
    # The clock changes show that a stamp ends its interval.
    end_stamped: bool = False
    # The positions of rows that were moved out of the hour that spring skips.
    moved: tuple[int, ...] = ()


def to_instants(stamps: Stamps, options: ReadOptions, empty: np.ndarray) -> Instants:
    """A row that is `empty` may lie in the hour that spring skips, and then has no instant."""
    zone, stated = options.timezone, states_offsets(stamps)
    note = zone_note(stated, zone)
    if stated or zone is None:
        return Instants(either_instant(stamps, None)[0], note)

    def faults(times: pd.DatetimeIndex) -> int:
        return int((times.isna() & ~empty).sum() + times.dropna().duplicated().sum())

    times, end_stamped = _localize(stamps.wall, zone), False
    if faults(times) or _breaks_at_an_end(times):
        # Some meters stamp an interval's end by the clock that ran during it.
        by_interval = _localize(stamps.wall - _INSTANT, zone) + _INSTANT
        if faults(by_interval) < faults(times) and not (by_interval.isna() & ~empty).any():
            times, end_stamped = by_interval, True
        elif not faults(by_interval) and _breaks(by_interval).sum() < _breaks(times).sum():
            times = by_interval
    skipped = np.flatnonzero(times.isna() & ~empty)
    for position in skipped.tolist():
        if not _stands_for_the_change(stamps.wall, times, position):
            raise skipped_hour(stamps, position, options)
    if skipped.size:
        forward = stamps.wall.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").tz_convert("UTC")
        times = times.where(times.notna() | empty, forward)
        note += f"; row {stamps.rows[skipped[0]]}, in the skipped hour, is the moment of the change"
    return Instants(times, note, end_stamped, tuple(skipped.tolist()))


def zone_note(stated: bool, zone: str | None) -> str:
    if stated:
        return "the file states its zone"
    return f"wall clock of {zone}" if zone else "no time zone: stamps stay as written"


def _stands_for_the_change(wall: pd.DatetimeIndex, times: pd.DatetimeIndex, position: int) -> bool:
    """One row at the start of the skipped hour, in a file that would have several if it ignored summer time."""
    stamp = wall[position]
    near = abs(wall - stamp) <= _NEAR_AN_END
    later = wall[near & (wall > stamp)]
    is_alone = (times.isna() & near).sum() == 1 and stamp == stamp.floor("h") and len(later) > 0
    return bool(is_alone and wall[near].unique().sort_values().diff().median() <= pd.Timedelta(minutes=30))


def states_offsets(stamps: Stamps) -> bool:
    stated = ~np.isnan(stamps.offsets)
    if stated.any() and not stated.all():
        odd = np.flatnonzero(stated != stated[0])[0]
        raise FormatError("some stamps state a UTC offset and others do not. Write all alike.", stamps.rows[odd])
    return bool(stated.all())


def either_instant(stamps: Stamps, zone: str | None) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The earlier and the later instant that each stamp may mean. They differ in the hour that autumn repeats."""
    if states_offsets(stamps):
        utc = (stamps.wall - (stamps.offsets * 1e6).astype("timedelta64[us]")).tz_localize("UTC")
        return utc, utc
    if zone is None:
        return stamps.wall, stamps.wall
    early, late = (
        stamps.wall.tz_localize(zone, ambiguous=np.full(len(stamps.wall), first), nonexistent="NaT").tz_convert("UTC")
        for first in (True, False)
    )
    return early, late


def skipped_hour(stamps: Stamps, position: int, options: ReadOptions) -> FormatError:
    wall, zone = stamps.wall[position], str(options.timezone)
    first = f"set {options.key('stated_zone')} to false, and " if options.zone_is_stated else ""
    return FormatError(
        f"{wall} does not exist in {zone}, whose clocks skip that hour. If the file ignores summer time, {first}give "
        f"{options.zone_flag} {_standard_zone(wall, zone)}; if it has every hour of every day by the wall "
        f"clock, {first}give no zone.",
        stamps.rows[position],
    )


def standard_offset(zone: str, near: pd.Timestamp) -> timedelta:
    """The smaller of a zone's winter and summer offsets."""
    return min(pd.Timestamp(near.year, month, 15, 12, tz=zone).utcoffset() for month in (1, 7))


def _localize(wall: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    # In the hour that autumn repeats, the stamp that was written first is summer time.
    newest_first = np.sign(np.diff(wall.asi8)).sum() < 0
    wall = wall[::-1] if newest_first else wall
    summer = ~wall.duplicated()
    summer[_second_pass_of_the_first_hour(wall, zone)] = False
    times = wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert("UTC")
    return times[::-1] if newest_first else times


def _second_pass_of_the_first_hour(wall: pd.DatetimeIndex, zone: str) -> slice:
    """A file that begins within the repeated hour has some of its stamps only once, and those may be the later."""
    if not len(wall) or wall[0] is pd.NaT or not _is_repeated(wall[:1], zone)[0]:
        return slice(0)
    repeated = _is_repeated(wall, zone)
    count = len(wall) if repeated.all() else int(repeated.argmin())
    steps_back = np.flatnonzero(np.diff(wall.asi8[:count]) <= 0)
    if len(steps_back) == 1:
        return slice(steps_back[0] + 1, count)
    return slice(count if not len(steps_back) and count < len(wall) and wall.is_monotonic_increasing else 0)


def _is_repeated(wall: pd.DatetimeIndex, zone: str) -> np.ndarray:
    return np.asarray(wall.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna())


def _breaks(times: pd.DatetimeIndex) -> np.ndarray:
    """Between which rows the spacing is not the usual one."""
    spacings = np.diff(times.asi8)
    return spacings != np.median(spacings) if len(spacings) else np.zeros(0, bool)


def _breaks_at_an_end(times: pd.DatetimeIndex) -> bool:
    """There, too little of a clock change is in the file for any stamp to clash."""
    before = times[:-1][_breaks(times)]
    return any((abs(before - end) <= _NEAR_AN_END).any() for end in times[[0, -1]]) if len(before) else False


def _standard_zone(wall: pd.Timestamp, zone: str) -> str:
    hours = standard_offset(zone, wall) / timedelta(hours=1)
    return f"Etc/GMT{-hours:+.0f} for standard time, or UTC" if hours and hours.is_integer() else "UTC"
