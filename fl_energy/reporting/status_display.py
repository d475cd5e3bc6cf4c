"""A hub's status in the terminal."""

from datetime import UTC, datetime
from typing import Any

from fl_energy.reporting.console import print_lines, print_table


def print_status(sites: list[dict[str, Any]], problems: list[str], certificate_expires: str) -> None:
    cells = {
        "Site": lambda row: f"{row['site']}\n{row['key']}",
        "Last seen": lambda row: "now" if row["online"] else _ago(row["last_seen"]),
        "Version": lambda row: row["version"] or "",
        "Newest reading": lambda row: "" if (age := row["reading_age_seconds"]) is None else f"{_span(age)} old",
        "Budget left": lambda row: "no limit" if row["budget_left"] is None else f"{row['budget_left']:.3g}",
        "Forecast": lambda row: row["forecast_status"] or "none",
    }
    if sites:
        print_table({heading: list(map(cell, sites)) for heading, cell in cells.items()}, text_columns=len(cells))
    troubles = [
        f"Last trouble of {row['site']}, {_ago(row['last_trouble_at'])}: {row['last_trouble']}"
        for row in sites
        if row["last_trouble"]
    ]
    verdict = problems or ["All is well." if sites else "No node is admitted yet."]
    print_lines(*troubles, f"The certificate expires on {certificate_expires[:10]}.", *verdict)


def _ago(when: str | None) -> str:
    return f"{_span((datetime.now(UTC) - datetime.fromisoformat(when)).total_seconds())} ago" if when else "never"


def _span(seconds: float) -> str:
    unit, size = next(
        ((unit, size) for unit, size in (("days", 86400), ("h", 3600), ("min", 60)) if abs(seconds) >= 2 * size),
        ("s", 1),
    )
    return f"{seconds / size:,.0f} {unit}"
