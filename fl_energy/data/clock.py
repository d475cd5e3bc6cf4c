"""A regular clock for a table, and other tables joined onto it."""

import numpy as np
import pandas as pd

from fl_energy.data.reading.table import Table
from fl_energy.errors import InputError

MAX_STEPS = 20_000_000


def describe_step(step: pd.Timedelta) -> str:
    seconds = step.total_seconds()
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"


def usual_step(table: Table) -> pd.Timedelta:
    if len(table.values) < 2:
        raise InputError(f"{table.path} has a single reading. Give a longer series.")
    return table.values.index.to_series().diff().mode().iloc[0]


def regular_clock(table: Table, step: pd.Timedelta) -> pd.DatetimeIndex:
    times = table.values.index
    phases = pd.Series((times - times[0]) % step)
    astray = np.flatnonzero(phases != phases.mode().iloc[0])
    if astray.size:
        raise InputError(
            f"{table.path}, row {table.rows[astray[0]]}: {times[astray[0]]} is off the file's clock, which "
            f"ticks every {describe_step(step)}. Correct or remove the row."
        )
    if (times[-1] - times[0]) // step > MAX_STEPS:
        raise InputError(
            f"{table.path} runs from {times[0]} (row {table.rows[0]}) to {times[-1]} (row {table.rows[-1]}), "
            f"over {MAX_STEPS:,} steps of {describe_step(step)}. Look for a mistyped year."
        )
    return pd.date_range(times[0], times[-1], freq=step)


def latest_known(column: pd.Series, clock: pd.DatetimeIndex, max_age: pd.Timedelta) -> np.ndarray:
    """For each tick, the newest value stamped at or before it: never a later one."""
    known = column.dropna()
    if known.empty:
        return np.full(len(clock), np.nan)
    return known.reindex(clock, method="ffill", tolerance=max_age).to_numpy()
