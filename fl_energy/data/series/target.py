"""The target on its regular clock: counters differenced, terms summed, and resampled if asked."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import DataSettings
from fl_energy.config.values import Convention, Quantity, parse_duration
from fl_energy.data.series.clock import (
    IrregularError,
    check_length,
    coarser_stamps,
    describe_step,
    on_clock,
    step_to_hold,
    tick_of,
    usual_step,
)
from fl_energy.data.series.on_change import held_means, longest_hold
from fl_energy.data.series.quantities import Quantities, counter_steps
from fl_energy.data.series.sources import Target
from fl_energy.data.series.spreading import lengths_of, spread_energy, spread_rises
from fl_energy.errors import InputError, listing
from fl_energy.readers.table import Table

# The share of a counter's readings that a gap may follow.
_PATCHY = 0.1
_RECENT = pd.Timedelta(days=2)


@dataclass(frozen=True)
class ClockedTarget:
    name: str
    # From the first reading to the last, with a row for every step.
    values: pd.Series
    step: pd.Timedelta
    convention: Convention | None
    counts: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # As each step's value stood when it ended, if that may be another.
    provisional: pd.Series | None = None
    # As in `Findings`.
    hold: float | None = None
    negated: bool = False


def clock_target(
    table: Table,
    target: Target,
    quantities: Quantities,
    convention: Convention | None,
    zone: str | None,
    tick: pd.Timestamp | None,
    data: DataSettings,
) -> ClockedTarget:
    names = [name for _, name in target.terms]
    terms, estimated = table.values[list(dict.fromkeys(names))].dropna(how="all"), _estimated(table, names)
    if len(terms) < 2:
        beside = f" beside {estimated:,} estimates" * bool(estimated)
        raise InputError(f"{table.path}: {target.name!r} has {len(terms)} values{beside}, too few. Check --target.")
    kinds = {name: quantities.of(table, name) for name in terms}
    quantity = _common_quantity(kinds, table, target)
    if counters := [name for name, kind in kinds.items() if kind == "counter"]:
        convention = "end"
    step = pd.Timedelta(parse_duration(data.step)) if data.step else usual_step(terms.index)
    coarse = pd.Timedelta(parse_duration(data.resample)) if data.resample else step
    counts = {"stamps_snapped": 0, "counter_resets": 0, "counter_jumps": 0, "estimated": estimated}

    def rises_of(name: str, counter: pd.Series) -> pd.Series:
        rises, resets = counter_steps(counter)
        rises, jumps = quantities.without_jumps(name, rises)
        counts["counter_jumps"] += jumps
        counts["counter_resets"] += resets
        return rises

    tick = tick_of(terms.index, step, data.snap, zone, tick if coarse == step else None)
    try:
        clocked, snapped = on_clock(
            terms, table, tick, step, data, "counter" if len(counters) == len(kinds) else quantity
        )
        # A counter that reports when it changes leaves most ticks empty, and loses nothing by that.
        regular = not (counters and coarse != step and _is_patchy(clocked))
    except IrregularError as error:
        if not data.resample:
            raise InputError(f"{error} {_cure(terms.index, quantity, bool(counters))}") from None
        regular = False
    hold = quantities.earlier.hold
    if quantity == "power" and data.resample and not (hold or quantities.earlier.columns):
        hold = longest_hold(terms[: quantities.training_end].index, regular)
    elif quantity == "power" and not (regular or hold):
        _require_no_log_of_changes(table, target)
    regular = regular and not hold
    if coarse != step or not regular:
        if why := _obstacle_to_resampling(target.name, quantity, convention, step if regular else coarse, coarse):
            raise InputError(f"{table.path} cannot be resampled: {why}")
        check_length(terms.index, coarse, table)
    if regular:
        terms, counts["stamps_snapped"] = clocked, snapped
    provisional = None
    if hold and convention:
        held = _held(table, target, hold, coarse, convention, zone)
        values, provisional = held["final"], held["provisional"]
    elif not regular and quantity == "energy" and convention:
        rises = {name: rises_of(name, terms[name].dropna()) for name in counters}
        spread = _spread(table, target, terms, rises, coarse, convention, zone)
        values, provisional = spread["final"], spread["provisional"]
    else:
        values = target.combine(table, dict(terms.items()) | {name: rises_of(name, terms[name]) for name in counters})
        if convention and (coarse != step or not regular):
            groups = values.groupby(coarser_stamps(values.index, coarse, convention, zone))
            # A sum or mean of part of an interval is no measurement of it.
            whole = groups.count() >= (coarse // step if regular else 1)
            values = (groups.sum() if quantity == "energy" else groups.mean()).where(whole).asfreq(coarse)
    if values.isna().all():
        raise InputError(
            f"{table.path}: no step of {describe_step(coarse)} has a whole {target.name!r}. Check --target."
        )
    values = values.loc[values.first_valid_index() : values.last_valid_index()]
    notes = [f"{name!r} is a cumulative counter, read as its rise per step" for name in names if name in counters]
    notes += [f"{target.name!r} is logged when it changes, so each value counts by how long it held"] * bool(hold)
    return ClockedTarget(target.name, values, coarse, convention, counts, notes, provisional, hold)


def _require_no_log_of_changes(table: Table, target: Target) -> None:
    """In files after a run that had none. Where it began, the stamps change their meaning."""
    power = target.as_read(table).dropna()
    power = power[power.index >= power.index[-1] - _RECENT]
    if longest_hold(power.index, on_a_clock=False):
        by_time = np.average(power[:-1], weights=np.diff(power.index.asi8))
        if abs(power.mean() - by_time) > _PATCHY * power.abs().mean():
            raise InputError(
                f"{table.path}: {target.name!r} is now logged when it changes, and the run knows it at regular times. "
                "Export it as before, or start a new run on the days since it changed."
            )


def _estimated(table: Table, names: list[str]) -> int:
    """The rows at which a term has only an estimate."""
    if not table.estimates:
        return 0
    return int((table.values[names].isna() & table.with_estimates().values[names].notna()).any(axis=1).sum())


def _held(
    table: Table, target: Target, hold: float, step: pd.Timedelta, convention: Convention, zone: str | None
) -> pd.DataFrame:
    all_blank = table.values.isna().all(axis=1).to_numpy()

    def log_of(name: str) -> pd.Series:
        """A blank beside another column's value only says that this one has not changed."""
        return table.values[name][table.has_row.get(name, table.values[name].notna().to_numpy() | all_blank)]

    logs = {name: log_of(name) for _, name in target.terms}
    ends = pd.DatetimeIndex([pick(pick(log.index) for log in logs.values()) for pick in (min, max)])
    first, last = coarser_stamps(ends, step, "start", zone)
    ticks = pd.date_range(first, last + step * int(ends[-1] > last), freq=step)
    means: pd.DataFrame = sum(sign * held_means(logs[name], ticks, hold) for sign, name in target.terms)
    return means.set_axis(ticks[:-1] if convention == "start" else ticks[1:])


def _is_patchy(readings: pd.DataFrame) -> bool:
    present = readings.notna().any(axis=1).to_numpy()
    return bool((present[:-1] & ~present[1:]).sum() > _PATCHY * present.sum())


def _spread(
    table: Table,
    target: Target,
    terms: pd.DataFrame,
    rises: dict[str, pd.Series],
    step: pd.Timedelta,
    convention: Convention,
    zone: str | None,
) -> pd.DataFrame:
    """Energy whose stamps follow no clock. `rises` has the terms that are counters."""
    if (needed := _step_needed(terms.index, bool(rises))) > step:
        raise InputError(
            f"{table.path} cannot be resampled: some of its readings cover more than {describe_step(step)}. "
            f"Give --resample {_as_flag(needed)}."
        )
    first, last = coarser_stamps(terms.index[[0, -1]], step, "start", zone)
    ticks = pd.date_range(first - step, last + 2 * step, freq=step)

    if not rises:
        return spread_energy(target.combine(table, dict(terms.items())), ticks, convention)
    parts = {name: spread_rises(one, ticks) for name, one in rises.items()}
    parts |= {name: spread_energy(terms[name], ticks, convention) for name in terms if name not in rises}
    return sum(sign * parts[name] for sign, name in target.terms)


def _step_needed(times: pd.DatetimeIndex, is_counter: bool) -> pd.Timedelta:
    """A shorter one would be made up. A counter's long silences are gaps instead."""
    if is_counter:
        return step_to_hold(times.diff().median())
    lengths = pd.Series(lengths_of(times, "start")).rolling(5, min_periods=1).min()
    return step_to_hold(pd.Timedelta(lengths.iloc[min(4, len(lengths) - 1) :].max(), "us"))


def _cure(times: pd.DatetimeIndex, quantity: Quantity | None, is_counter: bool) -> str:
    step = _step_needed(times, False)
    does = "average the readings" if quantity == "power" else "share out the energy, which keeps its total"
    does = does if quantity else "bring the readings onto one clock"
    return f"Correct the row, or give --resample {_as_flag(max(step, _step_needed(times, is_counter)))} to {does}."


def _as_flag(step: pd.Timedelta) -> str:
    return describe_step(step).replace(" ", "")


def _common_quantity(kinds: dict[str, Quantity | None], table: Table, target: Target) -> Quantity | None:
    known: set[Quantity] = {"energy" if kind == "counter" else kind for kind in kinds.values() if kind}
    if len(known) > 1:
        raise InputError(
            f"{table.path}: {target.name!r} would add up {listing(sorted(known))}. Choose columns in one unit, "
            "or correct data.quantities."
        )
    return known.pop() if known else None


def _obstacle_to_resampling(
    name: str, quantity: Quantity | None, convention: Convention | None, step: pd.Timedelta, coarse: pd.Timedelta
) -> str | None:
    if coarse % step:
        return f"{describe_step(coarse)} is no multiple of its step, {describe_step(step)}. Change --resample."
    if quantity not in ("energy", "power"):
        return (
            f"nothing shows whether {name!r} is to be summed or averaged. "
            "List it in data.quantities as energy or power."
        )
    if convention is None:
        return "nothing shows whether a stamp starts or ends its interval. Give --stamps start or --stamps end."
    return None
