"""A community's total in the terminal, and on a page."""

from typing import Any

import pandas as pd

from fl_energy.reporting import formats
from fl_energy.reporting.console import print_lines, print_table
from fl_energy.runs.total_names import TOTAL

_COSTS = {"cost": "Bid", "cost_point": "Point", "cost_last_week": "Last week", "cost_alone": "Alone"}
_BESIDE = {
    "cost_point": "the point forecast",
    "cost_last_week": "last week's profile",
    "cost_alone": "every site settling alone",
}


def total_content(scores: pd.DataFrame, label: str, nominal: float | None) -> dict[str, Any] | None:
    """`scores` are by method and series, and perhaps by seed. Subtotals are shown for the method `label`."""
    if scores.empty:
        return None
    means = scores.groupby(["site", "method"], sort=False).mean(numeric_only=True)
    shown = means[[site == TOTAL or method == label for site, method in means.index]]
    columns = {
        "Total": [method if site == TOTAL else site for site, method in shown.index],
        "RMSE": list(map(formats.amount, shown["rmse"])),
        "Coverage": [formats.fixed(one, 3) for one in shown["coverage"]],
    }
    columns |= {title: list(map(formats.amount, shown[name])) for name, title in _COSTS.items() if name in shown}
    caption = "The sum of all sites, in the readings' unit." + " Costs are of the whole period." * ("cost" in shown)
    own = means.loc[TOTAL, label] if (TOTAL, label) in means.index else None
    return {"columns": columns, "caption": caption, "verdict": [] if own is None else _verdict(own, label, nominal)}


def print_total(content: dict[str, Any] | None) -> None:
    if content:
        print_table(content["columns"], caption=content["caption"])
        print_lines(*content["verdict"])


def _verdict(own: pd.Series, label: str, nominal: float | None) -> list[str]:
    holds = f", and its {nominal:.0%} interval holds {own['coverage']:.1%} of the readings" if nominal else ""
    lines = [f"The total of {label} has an RMSE of {formats.amount(own['rmse'])}{holds}."]
    if "cost" not in own:
        return lines
    if own["n_priced"] < own["n"]:
        lines.append(f"{own['n'] - own['n_priced']:,.0f} of its {own['n']:,.0f} rows have no price, and cost nothing.")
    savings = [
        f"{abs(share := 1 - own['cost'] / own[name]):.0%} {'less' if share >= 0 else 'more'} than {words}"
        for name, words in _BESIDE.items()
        if own[name] > 0 and own["cost"] >= 0
    ]
    return lines + [f"Its bid costs {formats.amount(own['cost'])}: {', '.join(savings)}."] * bool(savings)
