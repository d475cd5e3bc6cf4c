"""A target as a run knows it: with a plant's output above zero, and at the run's step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.data.series.clock import describe_step
from fl_energy.data.series.quantities import Quantities
from fl_energy.data.series.sources import Findings, Target
from fl_energy.data.series.target import ClockedTarget, clock_target
from fl_energy.errors import InputError
from fl_energy.readers.table import Table

# Of the output: what a plant draws while it stands is less.
_OWN_USE = 0.1
_SPACINGS_OF_A_STEP = 3


def with_output_positive(clocked: ClockedTarget, table: Table, kind: str | None, earlier: Findings) -> ClockedTarget:
    negated = earlier.negated
    if kind in ("pv", "wind") and not earlier.are_of_a_run:
        low, high = np.nanquantile(clocked.values, [0.05, 0.99])
        negated = high < -low * _OWN_USE and low < 0
        if not negated and -low > max(high, 0):
            raise InputError(
                f"{table.path}: {clocked.name!r} has both signs, and is further below zero than above, which no "
                "plant's output is. If it is load less generation, give --kind net. Else choose another --target."
            )
    if not negated:
        return clocked
    provisional = None if clocked.provisional is None else 0.0 - clocked.provisional
    note = f"{clocked.name!r} is logged as negative, and is read and forecast with the opposite sign"
    return replace(
        clocked, values=0.0 - clocked.values, provisional=provisional, notes=[*clocked.notes, note], negated=True
    )


def has_finer_steps(times: pd.DatetimeIndex, step: pd.Timedelta) -> bool:
    """Some readings in a row are at one spacing that divides the step. A stray stamp is not."""
    spacings = pd.Series(times[1:] - times[:-1]).dt.round("min" if step > pd.Timedelta(minutes=5) else "s")
    finer = spacings.where((spacings > pd.Timedelta(0)) & (spacings < step)).dt.total_seconds()
    run = finer.rolling(min(_SPACINGS_OF_A_STEP, max(len(finer), 1)))
    return bool(((run.min() == run.max()) & (step.total_seconds() % finer == 0)).any())


def at_the_runs_step(
    table: Table,
    target: Target,
    quantities: Quantities,
    convention: Convention | None,
    zone: str | None,
    tick: pd.Timestamp | None,
    step: pd.Timedelta,
) -> ClockedTarget:
    """For a feed that has gone over to shorter steps, in all of the file or in a part."""
    times, kinds = target.as_read(table).dropna().index, {quantities.of(table, name) for _, name in target.terms}
    stamps = "end" if "counter" in kinds else convention or _by_whole_steps(times, step, tick)
    changed = f"{table.path} has readings at shorter steps than the run's {describe_step(step)}, and nothing shows"
    if None in kinds:
        raise InputError(
            f"{changed} whether {target.name!r} is to be summed or averaged. End its heading with its unit, such as "
            "(kWh) or (kW)."
        )
    if stamps is None:
        raise InputError(f"{changed} whether a stamp starts or ends its interval. Head the stamps `start` or `end`.")
    data = quantities.preparation.data.but(step=None, resample=f"{step.total_seconds():.0f}s")
    clocked = clock_target(table, target, quantities, stamps, zone, tick, data)
    if tick is not None and (tick.tz is None) == (times.tz is None) and (clocked.values.index[0] - tick) % step:
        raise InputError(f"{changed} how they add up to steps that begin off the clock's round times. Start a new run.")
    notes = [*clocked.notes, f"shorter steps are read at the run's {describe_step(step)}"]
    return replace(
        clocked, convention=stamps if "counter" in kinds else quantities.earlier.convention or convention, notes=notes
    )


def _by_whole_steps(times: pd.DatetimeIndex, step: pd.Timedelta, tick: pd.Timestamp | None) -> Convention | None:
    """Quarter-hours from 00:00 to 23:45 start their intervals, and from 00:15 to 24:00 they end them."""
    spacing = times[-1] - times[-2]
    if tick is None or (tick.tz is None) != (times.tz is None) or times[1] - times[0] != spacing:
        return None
    fits: dict[Convention, list[pd.Timestamp]] = {
        "start": [times[0], times[-1] + spacing],
        "end": [times[0] - spacing, times[-1]],
    }
    return next((name for name, edges in fits.items() if not any((edge - tick) % step for edge in edges)), None)
