"""What the sites on this machine have sent and spent."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import yaml

from fl_energy.config.policy import load_policy, policy_file
from fl_energy.errors import InputError
from fl_energy.privacy.spending import epsilon_of, total_epsilon
from fl_energy.runs.ledger_file import LEDGER, WITNESS
from fl_energy.runs.paths import machine_home
from fl_energy.runs.site_ledger import Ledger


@dataclass(frozen=True)
class Account:
    """docs/reference/policy.md describes the tables."""

    messages: pd.DataFrame
    trainings: pd.DataFrame
    # Over all runs, at `delta` for each training. It is the home's, and so the same for each of its sites.
    epsilon: dict[str, float]
    delta: float
    budget: float | None


def ledger(home: str | Path | None = None, *, policy: str | Path | None = None) -> Account:
    """`home` is by default this machine's. `policy` gives the delta and the budget, if it is not the one there."""
    folder = Path(home).expanduser() if home else machine_home()
    if not ((folder / LEDGER).is_file() or (folder / WITNESS).is_file()):
        raise InputError(f"{folder} has no {LEDGER}: no site has sent anything from there. Give a node's home.")
    book, rules = Ledger(folder / LEDGER), load_policy(policy_file(policy, folder))
    spent, total = book.spent_by_site(), total_epsilon(book.spent(rules.delta).values(), rules.delta)
    rows = [
        (site, run, method, releases[0].mode, len(releases), epsilon_of(releases, rules.delta))
        for site, trainings in spent.items()
        for (run, method, _), releases in trainings.items()
    ]
    return Account(
        messages=book.messages(),
        trainings=pd.DataFrame(rows, columns=["site", "run", "method", "mode", "releases", "epsilon"]),
        epsilon=dict.fromkeys(spent, total),
        delta=rules.delta,
        budget=rules.budget,
    )


def describe_policy(named: str | Path | None) -> str:
    if (file := policy_file(named, machine_home())) is None:
        return "There is no policy: the sites on this machine do what a server asks, short of pooling."
    policy = load_policy(file)
    rules = policy.model_dump(mode="json", exclude_defaults=True)
    rules |= {"modes": policy.allowed_modes, "delta": policy.delta} if policy.privacy_rule else {}
    return (
        f"{file} allows:\n{yaml.safe_dump(rules, sort_keys=False, allow_unicode=True, default_flow_style=None)}".strip()
    )
