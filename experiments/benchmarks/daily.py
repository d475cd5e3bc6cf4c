"""Daily operation: what updates gain and cost, and how often `score` cries wolf.

python experiments/benchmarks/daily.py updates|cost|alarms DATA_FOLDER
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fl_energy
from fl_energy.evaluation import scorecard

QUIET = {"runtime": "inline", "tracking": {"mode": "disabled"}}
PV = {"target": "Produced Energy", "kind": "pv", "timezone": "Europe/Lisbon", "weather_timezone": "UTC"}
HOMES = {"target": "energy", "kind": "load", "timezone": "America/Vancouver"}
TOMORROW = {"issue": "10:00", "deliver": "tomorrow"}


def pv_before(source: Path, day: pd.Timestamp, folder: Path) -> Path:
    """The plants' files as they were on that morning."""
    shutil.copytree(source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    for file in folder.glob("pv*.csv"):
        text = file.read_text()
        file.write_text(text[: text.index(f"{day:%m/%d/%Y}")])
    return folder


def timed(work: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(*arguments, **settings), time.perf_counter() - started


def updates(data: Path, folder: Path) -> None:
    """Each month is forecast by the models as they were on its first day."""
    source, months = data / "pv-portugal", pd.date_range("2019-03-01", periods=13, freq="MS")
    readings = pv_before(source, months[0], folder / "readings")
    settings = QUIET | {"data": PV | {"path": readings}, "split": {"train": "30d"}}
    first = latest = fl_energy.run(settings, {"out": folder / "first"}, quiet=True)
    labels, rows = [label for label, one in first.methods.items() if one["scheme"]], []
    for month, following in pairwise(months):
        latest = fl_energy.update(latest, readings, out=folder / f"{month:%Y-%m}", quiet=True)
        pv_before(source, following, readings)
        for name, run in (("left alone", first), ("updated", latest)):
            for label in labels:
                scores = fl_energy.score(run, readings, label, since=month.isoformat()).by_site
                rows.append(scores.assign(models=name, month=month, scored=label))
    table = pd.concat(rows).drop_duplicates(["models", "month", "method", "site"])
    table["square"] = table["nrmse"] ** 2 * table["n"]
    sums = table.groupby(["method", "models", "site"])[["square", "n"]].sum()
    print(np.sqrt(sums["square"] / sums["n"]).groupby(["method", "models"]).mean().unstack().round(4))
    by_month = table[table["method"] == first.best_method].pivot_table("nrmse", "month", "models")
    better = (by_month["updated"] < by_month["left alone"]).sum()
    print(f"Default: {first.best_method}, better updated in {better} of 12 months")


def cost(data: Path, folder: Path) -> None:
    """A run with default settings, and then an update with one more month."""
    for day in pd.to_datetime(["2020-01-01", "2022-11-01"]):
        readings = pv_before(data / "pv-portugal", day, folder / "readings")
        settings = QUIET | {"data": PV | {"path": readings}, "out": folder / f"{day.year}"}
        run, fresh = timed(fl_energy.run, settings, quiet=True)
        run = fl_energy.update(run, readings, out=folder / f"{day.year}-final", quiet=True)
        pv_before(data / "pv-portugal", day + pd.DateOffset(months=1), readings)
        every, one = (
            timed(fl_energy.update, run, readings, method, out=folder / f"{day.year}-{bool(method)}", quiet=True)[1]
            for method in (None, run.best_method)
        )
        print(f"Up to {day:%Y-%m}: run {fresh:.0f} s, update {every:.0f} s, of {run.best_method} alone {one:.0f} s")


def alarms(data: Path, folder: Path) -> None:
    """The share of weekly checks at which a site is named. The rules were set on the first four cases."""
    year = {"split": {"train": "365d"}}
    ausgrid = {"target": "load_kwh", "kind": "load", "stamps": "end", "resample": "1h", "end": "2011-12-31"}
    by_weather = {"issue": "00:00", "horizon": 24, "window": 0, "methods": "leadwise:finetune"}
    cases = {
        "pv-portugal, next hour": {"data": PV | {"end": "2020-06-30"}, "methods": "ffnn:finetune"} | year,
        "pv-portugal, tomorrow": {"data": PV | {"end": "2020-06-30"}, "methods": "leadwise:finetune"} | year | TOMORROW,
        "hue, next hour": {"data": HOMES | {"end": "2017-03-31"}, "methods": "ffnn:finetune"},
        "hue, tomorrow": {"data": HOMES | {"end": "2017-03-31"}, "methods": "lightgbm:pooled"} | TOMORROW,
        "ausgrid, tomorrow": {"data": ausgrid, "methods": "lightgbm:pooled"} | year | TOMORROW,
        "gefcom2014-wind, tomorrow": by_weather
        | {"data": {"target": "power", "kind": "wind", "end": "2012-10-31"}}
        | {"features": {"known_ahead": ["U10", "V10", "U100", "V100"]}},
        "gefcom2014-solar, tomorrow": by_weather
        | {"data": {"target": "power", "kind": "pv", "end": "2013-05-31"}}
        | {"features": {"known_ahead": ["ssrd", "tsr", "tcc", "t2m"]}, "split": {"train": "365d"}},
        "wind-kelmarsh, 10 minutes": {
            "data": {"target": "power", "kind": "wind", "end": "2020-06-30"},
            "methods": "ffnn:finetune",
        },
    }
    find_drift = scorecard.find_drift
    for number, (name, settings) in enumerate(cases.items()):
        path, checks = data / name.partition(",")[0], []

        def checked_weekly(days: pd.DataFrame, *known: Any, checks: list[bool] = checks) -> list[Any]:
            checks.extend(any(one.current for one in find_drift(days[:end], *known)) for end in range(7, len(days), 7))
            return find_drift(days, *known)

        run = fl_energy.run(QUIET | settings, {"data.path": path, "out": folder / str(number)}, quiet=True)
        scorecard.find_drift = checked_weekly
        fl_energy.score(run, path, run.config.trained_methods()[0].label)
        print(f"{name}: {sum(checks)} of {len(checks)} site-weeks, {np.mean(checks):.1%}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"updates": updates, "cost": cost, "alarms": alarms}[sys.argv[1]](*map(Path, [*sys.argv[2:], scratch]))
