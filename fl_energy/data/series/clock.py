"""A regular clock for a column of readings."""

from datetime import date

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import DataSettings
from fl_energy.config.values import Convention, Quantity
from fl_energy.errors import InputError
from fl_energy.memo import memoised
from fl_energy.readers.table import Table
from fl_energy.readers.times.zones import standard_offset

MAX_STEPS = 20_000_000

_HOUR = pd.Timedelta(hours=1)
_YEAR = pd.Timedelta(days=366)
_MAX_GAP_YEARS = 10
# So many readings in a row at another spacing are a change of step, not gaps.
_RUN_OF_ANOTHER_STEP = 48
# So few stamps off the clock are slips, and each goes to its nearest tick.
_STRAY_SHARE = 0.01
_USUAL_SNAP = DataSettings().snap
_USUAL_SECONDS = np.array(
    [1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 10800, 21600, 86400]
)


class IrregularError(InputError):
    """The stamps follow no single clock. What cures that depends on the quantity, and is left to the caller."""


def describe_step(step: pd.Timedelta) -> str:
    seconds = step.total_seconds()
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:g} s"


def usual_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The commonest spacing, or the usual step that jittering stamps scatter around."""
    spacings = pd.Series(times[1:] - times[:-1])
    if spacings.min() == spacings.max():
        return spacings.iloc[0]
    median = spacings.median().total_seconds()
    nearest = _USUAL_SECONDS[np.abs(_USUAL_SECONDS - median).argmin()]
    commonest = spacings.mode().iloc[0]
    if (spacings == commonest).mean() < 0.9 and abs(median / nearest - 1) < 0.1:
        exact_multiples = (spacings % commonest == pd.Timedelta(0)).mean() > 0.9
        return commonest if exact_multiples else pd.Timedelta(seconds=nearest).as_unit("us")
    return commonest


def step_to_hold(length: pd.Timedelta) -> pd.Timedelta:
    """The shortest usual step that is no shorter, give or take a clock's drift."""
    fitting = _USUAL_SECONDS[0.95 * length.total_seconds() <= _USUAL_SECONDS]
    return pd.Timedelta(seconds=fitting[0]) if fitting.size else length.ceil("D")


def check_span(table: Table) -> None:
    """A mistyped year would stretch the clock, and with it the split into periods."""
    times = table.values.index
    gaps = times[1:] - times[:-1]
    for before in np.flatnonzero(gaps > _YEAR):
        few = min(before + 1, len(times) - before - 1) <= max(len(times) // 100, 1)
        if few or gaps[before] > _MAX_GAP_YEARS * _YEAR:
            stray = before if before < len(times) / 2 - 1 else before + 1
            raise InputError(
                f"{table.place(int(stray))}: {times[stray]} lies {gaps[before] / _YEAR:.0f} years from the "
                "other readings. Correct its year, or set data.start and data.end to the period wanted."
            )


def grid_offsets(times: pd.DatetimeIndex, tick: pd.Timestamp, step: pd.Timedelta) -> pd.TimedeltaIndex:
    """How far each stamp is past its nearest tick, on the clock that has a tick at `tick`."""
    return (times - tick + step / 2) % step - step / 2


def tick_of(
    times: pd.DatetimeIndex, step: pd.Timedelta, snap: float, zone: str | None, known: pd.Timestamp | None
) -> pd.Timestamp:
    """One tick of the stamps' clock. Long steps keep to a run's `known` one, or else to standard time."""
    tick = _a_tick(times, step)
    if step > _HOUR and known is not None and (known.tz is None) == (times.tz is None):
        offset = grid_offsets(pd.DatetimeIndex([tick]), known, step)[0]
        if abs(offset) <= snap * step:
            return tick - offset
    if not (zone and times.tz) or snap * step < _HOUR:
        return tick
    wall = times.tz_convert(zone).tz_localize(None)
    on_wall = _a_tick(wall, step)
    local, fixed = (
        ((stamps - one) % step == pd.Timedelta(0)).mean() for stamps, one in ((wall, on_wall), (times, tick))
    )
    # Within one season both clocks fit, and round stamps tell which is meant.
    round_locally, round_in_utc = (not (one - one.normalize()) % step for one in (on_wall, tick))
    if local > 0.5 and (local, round_locally) > (fixed, round_in_utc):
        return (on_wall - standard_offset(zone, times[0])).tz_localize("UTC")
    return tick


def on_clock(
    readings: pd.DataFrame,
    table: Table,
    tick: pd.Timestamp,
    step: pd.Timedelta,
    data: DataSettings,
    quantity: Quantity | None,
) -> tuple[pd.DataFrame, int]:
    """The readings with a row for every tick, and how many stamps were moved to get there.

    `quantity` is "counter" only if all are.
    """
    times = readings.index
    check_length(times, step, table)
    offsets = grid_offsets(times, tick, step)
    distance = np.abs(offsets.to_numpy())
    astray = np.flatnonzero(distance > data.snap * step)
    forgiven = data.snap >= _USUAL_SNAP and not (data.resample and quantity == "power")
    if astray.size > forgiven * max(_STRAY_SHARE * len(times), 1):
        raise _off_the_clock(table, times[astray[0]], step)
    if moved := int(np.count_nonzero(distance)):
        order = np.argsort(distance, kind="stable")
        nearest_first = readings.set_axis(times - offsets).iloc[order]
        dropped = nearest_first.index.duplicated()
        readings = nearest_first[~dropped].sort_index()
        if quantity in ("energy", None):
            extra, away = nearest_first[dropped], distance[order][dropped]
            # A row that was sent twice, or that holds no energy, may go.
            again = (extra.to_numpy() == readings.loc[extra.index].to_numpy()).all(axis=1) & (away < step / 20)
            lost = ~again & extra.fillna(0).any(axis=1).to_numpy() & (quantity == "energy" or away > _USUAL_SNAP * step)
            if lost.any():
                raise _off_the_clock(table, times[order[dropped][lost].min()], step)
    _check_one_step(readings.index, step, table)
    return readings.reindex(pd.date_range(readings.index[0], readings.index[-1], freq=step)), moved


def _off_the_clock(table: Table, time: pd.Timestamp, step: pd.Timedelta) -> IrregularError:
    return IrregularError(f"{_place(table, time)} is off the file's clock, which ticks every {describe_step(step)}.")


def check_length(times: pd.DatetimeIndex, step: pd.Timedelta, table: Table) -> None:
    if (times[-1] - times[0]) // step > MAX_STEPS:
        raise InputError(
            f"{table.path} runs from {times[0]} to {times[-1]}, over the limit of {MAX_STEPS:,} steps of "
            f"{describe_step(step)}. Set data.start and data.end to a shorter period."
        )


def coarser_stamps(
    times: pd.DatetimeIndex, step: pd.Timedelta, convention: Convention, zone: str | None
) -> pd.DatetimeIndex:
    """The stamp of the longer interval that each reading falls in. Days run by the zone's standard time."""
    offset = standard_offset(zone, times[0]) if zone and times.tz else pd.Timedelta(0)
    local = times + offset
    return (local.ceil(step) if convention == "end" else local.floor(step)) - offset


@memoised
def _a_tick(times: pd.DatetimeIndex, step: pd.Timedelta) -> pd.Timestamp:
    """A round time if the stamps scatter around one; otherwise where most of them sit."""
    round_time = times[0].floor(step)
    offsets = pd.Series(grid_offsets(times, round_time, step))
    commonest = offsets.mode().iloc[0]
    if (offsets == commonest).mean() > 0.5 and abs(commonest) > min(step / 10, pd.Timedelta(minutes=1)):
        return round_time + commonest
    if offsets.abs().median() <= step / 10:
        return round_time
    turn = np.angle(np.exp(2j * np.pi * (offsets / step).to_numpy()).mean()) / (2 * np.pi)
    return round_time + (step * turn).round("min" if step >= pd.Timedelta(minutes=10) else "s")


def _check_one_step(times: pd.DatetimeIndex, step: pd.Timedelta, table: Table) -> None:
    spacings = np.diff(times.to_numpy(dtype="datetime64[us]"))
    starts = np.flatnonzero(np.concatenate([[True], spacings[1:] != spacings[:-1]]))[: len(spacings)]
    lengths = np.diff(starts, append=len(spacings))
    if (other := starts[(lengths >= _RUN_OF_ANOTHER_STEP) & (spacings[starts] != step)]).size:
        raise IrregularError(
            f"{_place(table, times[other[0]])} begins a stretch with a reading every "
            f"{describe_step(pd.Timedelta(spacings[other[0]]))}, where the step is {describe_step(step)}."
        )


def _place(table: Table, time: pd.Timestamp) -> str:
    position = table.values.index.get_indexer([time], method="nearest")[0]
    return f"{table.place(position)}: {time}"


def start_of_day(day: date, zone: str | None, zoned: bool) -> pd.Timestamp:
    """On a clock like the readings'. Where summer time skips or repeats midnight, the day's first instant."""
    midnight = pd.Timestamp(day)
    return midnight.tz_localize(zone or "UTC", ambiguous=True, nonexistent="shift_forward") if zoned else midnight


def steps_within(span: pd.Timedelta, step: pd.Timedelta) -> int:
    """Rounded up."""
    return int(-(-span // step))


def microseconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("us").asi8
