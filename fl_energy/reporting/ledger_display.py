"""A ledger in the terminal."""

import pandas as pd

from fl_energy.errors import listing
from fl_energy.reporting import formats
from fl_energy.reporting.console import print_lines, print_table

# What no epsilon bounds, and tells more than scores do.
_UNPROTECTED = ("weights", "trees", "settings", "synthetic windows", "readings", "public columns")
_IN_A_SUM = " in a secure sum"


def print_ledger(
    messages: pd.DataFrame, trainings: pd.DataFrame, epsilon: dict[str, float], delta: float, budget: float | None
) -> None:
    sent = messages.groupby(["client", "run", "kind"], sort=False).agg(
        last=("time", "max"), messages=("bytes", "size"), size=("bytes", "sum")
    )
    sent = sent.assign(last=sent["last"].str[:16].str.replace("T", " "), size=sent["size"].map(formats.size))
    spent = trainings.assign(epsilon=trainings["epsilon"].map(formats.epsilon))
    for rows in (sent.reset_index().rename(columns={"last": "last (UTC)"}), spent):
        if len(rows):
            print_table({name[0].upper() + name[1:]: rows[name] for name in rows}, text_columns=len(rows.columns))
    of_budget = f" of a budget of {budget:g}" if budget else ""
    who = f"Site {listing(epsilon)} has" if len(epsilon) == 1 else f"This home's sites, {listing(epsilon)}, have"
    total = f"{formats.epsilon(max(epsilon.values(), default=0))}{of_budget}, at delta {delta:g} for each training"
    lines = [f"{who} spent epsilon {total}." if epsilon else "No epsilon has been spent."]
    if count := int(messages["kind"].str.removesuffix(_IN_A_SUM).isin(_UNPROTECTED).sum()):
        lines.append(f"{count:,} messages of models or data left without noise. No epsilon bounds what they reveal.")
    if (messages["kind"] == "readings" + _IN_A_SUM).any():
        lines.append(
            "For --neighbours, the server and the neighbours have learnt, step by step, how many of the group have a "
            "reading, and the sum of their scaled readings."
        )
    print_lines(*lines)
