"""The steps that the user leaves out, such as curtailed or islanded hours. They are neither learnt nor scored."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.config.periods import parse_period
from fl_energy.data.series.target import ClockedTarget
from fl_energy.errors import InputError, listing
from fl_energy.readers.table import Table

# So far back, the same time of an earlier day stands in among the inputs.
_DAYS_THAT_STAND_IN = 7
_DAY = pd.Timedelta(days=1)
_INSTANT = pd.Timedelta(1, "us")


def switch_columns(table: Table, ignore: list[str]) -> list[str]:
    names = [entry for entry in ignore if not parse_period(entry)]
    if lacking := [name for name in names if not table.matching(name)]:
        raise InputError(
            f"{table.path} has no column {lacking[0]!r}, which data.ignore names. Its columns are "
            f"{listing(table.values)}. Add it, with 0 for the rows that count."
        )
    return [table.column(name, "data.ignore").name for name in names]


def without_ignored(clocked: ClockedTarget, table: Table, ignore: list[str], zone: str | None) -> ClockedTarget:
    if not ignore:
        return clocked
    values, step = clocked.values, clocked.step
    starts = values.index - step * int(clocked.convention == "end")
    ignored = np.zeros(len(values), dtype=bool)
    for period in filter(None, map(parse_period, ignore)):
        first, stop = (_on_clock_of(pd.Timestamp(moment), starts, zone) for moment in period)
        ignored |= (starts + step > first) & (starts < stop)
    for name in switch_columns(table, ignore):
        ignored |= _switched_on(table, name, clocked, starts)
    known = (values if clocked.provisional is None else clocked.provisional.reindex(values.index)).mask(ignored)
    stand_ins = known
    for days in range(1, _DAYS_THAT_STAND_IN + 1):
        stand_ins = stand_ins.fillna(known.shift(max(days * _DAY // step, days)))
    counts = clocked.counts | {"ignored": int(values[ignored].count())}
    return replace(clocked, values=values.mask(ignored), provisional=known.mask(ignored, stand_ins), counts=counts)


def _on_clock_of(moment: pd.Timestamp, times: pd.DatetimeIndex, zone: str | None) -> pd.Timestamp:
    if times.tz is None:
        return moment.tz_localize(None)
    return moment if moment.tz else moment.tz_localize(zone or "UTC", ambiguous=True, nonexistent="shift_forward")


def _switched_on(table: Table, name: str, clocked: ClockedTarget, starts: pd.DatetimeIndex) -> np.ndarray:
    """The steps in which a row has a value other than 0. In a log of changes, that holds until its next."""
    column, is_a_state = table.values[name].dropna(), name in table.has_row or bool(clocked.hold)
    # A stamp that is a little off its tick belongs to that tick.
    slack = pd.Timedelta(0) if is_a_state else min(clocked.step, table.values.index.diff().median()) / 5
    inward = -slack - _INSTANT if clocked.convention == "end" and not is_a_state else slack
    steps = ((column.index[column != 0] + inward - starts[0]) // clocked.step).to_numpy()
    on = np.isin(np.arange(len(starts)), steps)
    return on | (column.reindex(starts, method="ffill").fillna(0) != 0).to_numpy() if is_a_state else on
