"""A run's CSV tables, held against its record so that one which was cut short is noticed."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from fl_energy.errors import broken_file
from fl_energy.runs.csv_files import read_csv
from fl_energy.runs.record import RunRecord

METRICS = "metrics.csv"
SITE_METRICS = "site_metrics.csv"
HISTORY = "history.csv"


def read_table(path: Path, labels: Collection[str]) -> pd.DataFrame:
    """The rows of these methods."""
    table = read_csv(path)
    if "method" not in table:
        raise broken_file(path, "is damaged: it has no column 'method'")
    if not path.read_bytes().endswith((b"\n", b"\r")):
        raise broken_file(path, "is damaged: it ends within a line")
    return table[table["method"].isin(labels)].reset_index(drop=True)


def read_scores(path: Path, record: RunRecord, labels: Collection[str]) -> pd.DataFrame:
    """Each method has rows for all sites that it was scored at, and as many as the other methods."""
    table = read_table(path, labels)
    counts = table.groupby(["method", "site"]).size().to_dict() if "site" in table else {}
    for name, site in record.sites.items():
        found = {one: counts.get((one, name), 0) for one in labels if site.client not in record.finished[one].unscored}
        if lacking := [label for label, count in found.items() if count < max(1, *found.values())]:
            raise broken_file(path, f"is damaged: it lacks rows of {lacking[0]} at site {name!r}")
    return table


def read_history(path: Path, record: RunRecord) -> pd.DataFrame:
    table = read_table(path, record.finished)
    counts = table["method"].value_counts()
    if lacking := [label for label, entry in record.finished.items() if counts.get(label, 0) < entry.rounds]:
        raise broken_file(path, f"is damaged: it lacks rounds of {lacking[0]}")
    return table
