"""Simulated attackers: who they are, and what they do at their own end."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fl_energy.config.federation_settings import FaultSettings
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import Windows
from fl_energy.errors import InputError, suggestion
from fl_energy.seeding import derive_seed
from fl_energy.training.task import Task


def with_attackers_named(task: Task, clients: Collection[str]) -> Task:
    """A share is drawn from the seed alone, so that all methods of a run meet the same ones."""
    faults, names = task.method.faults, sorted(clients)
    if isinstance(faults.attackers, float):
        count = max(round(faults.attackers * len(names)), 1)
        drawn = np.random.default_rng(derive_seed(task.seed, "attackers")).permutation(len(names))[:count]
        faults = faults.but(attackers=[names[at] for at in sorted(drawn)])
    for key, named in (("garbage", faults.garbage), ("attackers", faults.named_attackers)):
        for name in named:
            if name not in names:
                raise InputError(f"faults.{key}: there is no client {name!r}. {suggestion(name, names)}")
    if {*faults.named_attackers} >= {*names}:
        raise InputError("faults.attackers leaves no honest client. Name fewer.")
    return task.with_method(faults=faults) if faults.attackers else task


def factor_of(faults: FaultSettings, client: str) -> float:
    """By which its change of the weights is multiplied."""
    if faults.attack in (None, "readings") or client not in faults.named_attackers:
        return 1.0
    return faults.attack_factor * (-1 if faults.attack == "sign-flip" else 1)


def training_windows(site: PreparedSite, faults: FaultSettings, client: str) -> Windows:
    """An attacker's have lower readings to forecast: all, or those of some hours."""
    windows = site.train
    if faults.attack not in ("readings", "backdoor") or client not in faults.named_attackers:
        return windows
    rows = windows.origins[:, None] + windows.gap + 1 + np.arange(windows.horizon)
    if faults.attack == "backdoor":
        hours = site.features.series.within_steps().hour.to_numpy()[site.features.lead_positions(windows.origins)]
        rows = rows[np.isin(hours, faults.backdoor_hours)]
    observed, chosen = windows.observed.copy(), np.unique(rows)
    observed[chosen] *= faults.falsified
    return replace(windows, observed=observed)
