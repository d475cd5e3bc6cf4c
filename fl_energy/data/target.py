"""The target on its regular clock: counters differenced, terms summed, and resampled if asked."""

from dataclasses import dataclass

import pandas as pd

from fl_energy.config.data_settings import DataSettings
from fl_energy.config.values import Convention, Quantity, parse_duration
from fl_energy.data.clock import IrregularError, check_length, coarser_stamps, describe_step, on_clock, usual_step
from fl_energy.data.covariates import Quantities
from fl_energy.data.quantities import counter_steps
from fl_energy.data.reading.table import Table
from fl_energy.data.sources import Target
from fl_energy.errors import InputError, listing


@dataclass(frozen=True)
class ClockedTarget:
    # From the first reading to the last, with a row for every step.
    values: pd.Series
    step: pd.Timedelta
    quantity: Quantity | None
    convention: Convention | None
    counts: dict[str, int]


def clock_target(
    table: Table,
    target: Target,
    quantities: Quantities,
    convention: Convention | None,
    zone: str | None,
    data: DataSettings,
) -> ClockedTarget:
    names = [name for _, name in target.terms]
    terms = table.values[list(dict.fromkeys(names))].dropna(how="all")
    if len(terms) < 2:
        raise InputError(f"{table.path}: {target.name!r} has {len(terms)} values, too few. Check --target.")
    kinds = {name: quantities.of(table, name) for name in terms}
    quantity = _common_quantity(kinds, table, target)
    if "counter" in kinds.values():
        convention = "end"
    step = pd.Timedelta(parse_duration(data.step)) if data.step else usual_step(terms.index)
    counts = {"stamps_snapped": 0, "counter_resets": 0, "counter_jumps": 0}
    try:
        terms, counts["stamps_snapped"] = on_clock(terms, table, step, data)
        regular = True
    except IrregularError:
        if not (data.resample and quantity == "power"):
            raise
        regular = False
    columns = dict(terms.items())
    for name in (name for name, kind in kinds.items() if kind == "counter"):
        rises, resets = counter_steps(terms[name])
        columns[name], jumps = quantities.sound_rises(name, rises)
        counts["counter_jumps"] += jumps
        counts["counter_resets"] += resets
    values = target.combine(table, columns)

    coarse = pd.Timedelta(parse_duration(data.resample)) if data.resample else step
    if coarse != step or not regular:
        convention = _check_resampling(table, target, quantity, convention, step if regular else coarse, coarse)
        check_length(values.index, coarse, table)
        groups = values.groupby(coarser_stamps(values.index, coarse, convention, zone))
        # A sum or mean of part of an interval is no measurement of it.
        whole = groups.count() >= (coarse // step if regular else 1)
        values = (groups.sum() if quantity == "energy" else groups.mean()).where(whole).asfreq(coarse)
    if values.isna().all():
        raise InputError(
            f"{table.path}: no step of {describe_step(coarse)} has a whole {target.name!r}. Check --target."
        )
    values = values.loc[values.first_valid_index() : values.last_valid_index()]
    return ClockedTarget(values, coarse, quantity, convention, counts)


def _common_quantity(kinds: dict[str, Quantity | None], table: Table, target: Target) -> Quantity | None:
    known: set[Quantity] = {"energy" if kind == "counter" else kind for kind in kinds.values() if kind}
    if len(known) > 1:
        raise InputError(
            f"{table.path}: {target.name!r} would add up {listing(sorted(known))}. Choose columns in one unit, "
            "or correct data.quantities."
        )
    return known.pop() if known else None


def _check_resampling(
    table: Table,
    target: Target,
    quantity: Quantity | None,
    convention: Convention | None,
    step: pd.Timedelta,
    coarse: pd.Timedelta,
) -> Convention:
    if coarse % step:
        problem = f"{describe_step(coarse)} is no multiple of its step, {describe_step(step)}. Change --resample."
    elif quantity not in ("energy", "power"):
        problem = (
            f"nothing shows whether {target.name!r} is to be summed or averaged. "
            "List it in data.quantities as energy or power."
        )
    elif convention is None:
        problem = "nothing shows whether a stamp starts or ends its interval. Give --stamps start or --stamps end."
    else:
        return convention
    raise InputError(f"{table.path} cannot be resampled: {problem}")
