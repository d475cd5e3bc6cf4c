"""Forecasts in the layout of Nixtla's libraries."""

import pandas as pd

from fl_energy.errors import InputError

_NAMES = {"site": "unique_id", "time": "ds", "origin": "cutoff", "actual": "y"}


def long_format(forecasts: pd.DataFrame) -> pd.DataFrame:
    """`unique_id, ds, cutoff`, `y` where it is known, and a column for each method and for each of its quantiles."""
    if not (isinstance(forecasts, pd.DataFrame) and {"method", "site", "time", "origin", "forecast"} <= {*forecasts}):
        raise InputError("long_format takes what `forecast` or a run's `predictions` has returned.")
    table = forecasts.rename(columns=_NAMES)
    # A grid's keys and the seed come before the method.
    before = list(
        table.columns[: table.columns.get_loc("method")].difference(["unique_id", "ds", "cutoff"], sort=False)
    )
    rows = [*(before if "y" in table else []), "unique_id", "ds", "cutoff"]
    values = ["forecast", *table.filter(regex=r"^(q0\.\d+|bid|status)$")]
    wide = table.drop_duplicates(rows)[[*rows, *table.filter(["y"])]]
    for label, own in table.groupby("method", sort=False):
        names = {name: label if name == "forecast" else f"{label}-{name}" for name in values}
        wide = wide.merge(own[[*rows, *values]].rename(columns=names), "left", on=rows, validate="one_to_one")
    return wide
