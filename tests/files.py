"""Reading small files that a test has just written."""

import pandas as pd

import fl_energy
from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.discovery import find_sites


def dotted(overrides):
    return {key.replace("__", "."): value for key, value in overrides.items()}


def saved(folder, content, name="meter.csv"):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(path, target="power", **data):
    """The target as read, by time. Keys of `data` are written with two underscores for a dot."""
    table = fl_energy.readings(
        path, dotted({f"data.{key}": value for key, value in (data | {"target": target}).items()})
    )
    return table.set_index("time")["value"] if "site" not in table else table


def series_of(path, target="power", **overrides):
    experiment = fl_energy.load_experiment({"data": {"path": path, "target": target}}, dotted(overrides))
    return load_series(find_sites(experiment.data)[0], experiment.preparation())


def clock(start, periods, step="h"):
    return pd.date_range(start, periods=periods, freq=step, unit="us")
