"""What simulated attackers have done to the honest sites, and which clients stood out."""

from dataclasses import dataclass

import pandas as pd

from fl_energy.config.experiment import Method
from fl_energy.reporting.local_time import clocks_of
from fl_energy.runs.stored_run import HONEST, StoredRun

# Times the usual distance from the median update.
STANDS_OUT = 2.5


@dataclass(frozen=True)
class Harm:
    label: str
    attack: str | None
    attackers: list[str]
    honest_nrmse: float | None
    # A method that differs only by the attack, and the share by which the honest sites' error is above its.
    clean: str | None
    rise: float | None
    # Of a backdoor: the share by which their forecasts of its hours are above the readings.
    bias: float | None
    stood_out: dict[str, float]


def harm_of(run: StoredRun, summary: pd.DataFrame) -> list[Harm]:
    methods = {one.label: one for one in run.config.trained_methods() if one.label in summary.index}
    errors, found = summary.get(HONEST), []
    for label, method in methods.items():
        entry, attack = run.stored.finished[label], method.faults.attack
        if entry.attackers or entry.outliers:
            twins = (one.label for one in methods.values() if not one.faults.attack and _is_twin(one, method))
            clean = next(twins, None) if attack else None
            honest = None if errors is None else errors[label]
            rise = honest / errors[clean] - 1 if clean and errors is not None else None
            bias = _bias_at_hours(run, method) if attack == "backdoor" else None
            apart = {name: one for name, one in entry.outliers.items() if one > STANDS_OUT}
            found.append(Harm(label, attack, entry.attackers, honest, clean, rise, bias, apart))
    return found


def _is_twin(one: Method, other: Method) -> bool:
    def rest(method: Method) -> object:
        faults = method.faults.model_dump(include={"dropouts", "stragglers", "delay", "garbage"})
        return method.model_dump(exclude={"label", "faults"}), faults

    return rest(one) == rest(other)


def _bias_at_hours(run: StoredRun, method: Method) -> float | None:
    attackers, sums = run.stored.finished[method.label].attackers, []
    for name, clock in clocks_of(run.stored).items():
        if run.stored.sites[name].client not in attackers:
            rows = run.predictions(method.label, name)
            chosen = clock.hours(pd.DatetimeIndex(rows["time"])).isin(method.faults.backdoor_hours)
            sums.append(rows.loc[chosen, ["forecast", "actual"]].sum())
    forecast, actual = pd.DataFrame(sums).sum()
    return float(forecast / actual - 1) if actual > 0 else None
