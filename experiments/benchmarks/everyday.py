"""The commands that people run all day, each beside a baseline.

python experiments/benchmarks/everyday.py small|morning
python experiments/benchmarks/everyday.py buildings BDG2_FOLDER
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Cost, cost_of

import fl_energy
from fl_energy.reporting.pages.packing import packed_plotly

SITES = 1000
TOMORROW = {"issue": "10:00", "deliver": "tomorrow", "quantiles": [0.1, 0.5, 0.9]}
BUILDINGS = "--target energy --kind load --stamps start --horizon 4 --set data.end=2017-06-30"
# The default where no kind is given.
WITH_CATBOOST = "catboost:local,catboost:pooled,catboost:boosting,ffnn:local,ffnn:finetune"


def run_on_homes(folder: Path, count: int, overrides: dict) -> fl_energy.Run:
    """Made-up homes with 100 days of hourly readings. Every tenth has stopped reporting."""
    homes, times = folder / "homes", pd.date_range("2024-01-01", periods=24 * 100 + 11, freq="h")
    homes.mkdir()
    rng, habit = np.random.default_rng(0), 1 + 0.6 * np.sin(times.hour.to_numpy() / 24 * 2 * np.pi)
    for number in range(count):
        table = pd.DataFrame({"time": times, "energy": (habit * rng.gamma(4, 0.1, len(times))).round(3)})
        table.head(len(times) - 72 * (number % 10 == 9)).to_csv(homes / f"home-{number:04}.csv", index=False)
    data = {"path": homes, "target": "energy", "kind": "load", "timezone": "UTC"}
    return fl_energy.run(TOMORROW | {"data": data, "out": folder / "run"}, overrides, quiet=True)


def forecast(run: fl_energy.Run, data: Path, method: str) -> Cost:
    return cost_of("-m", "fl_energy", "forecast", run.path, "--data", data, "--method", method, every=0.5)


def small(folder: Path) -> None:
    run = run_on_homes(folder, 3, {"runtime": "inline"})
    for name, work in {
        "forecast for one site": lambda: forecast(run, folder / "homes" / "home-0000.csv", "ensemble"),
        "only importing Lightning and pandas": lambda: cost_of("-c", "import pytorch_lightning, pandas", every=0.5),
    }.items():
        middle = sorted((work() for _ in range(5)), key=lambda cost: cost.seconds)[2]
        print(f"{name}: {middle.seconds:.1f} s, {middle.gigabytes:.2f} GB")
    size = (run.path / "report.html").stat().st_size
    print(f"its report: {size / 1e6:.2f} MB, of which Plotly {len(packed_plotly()) / 1e6:.2f} MB")


def morning(folder: Path) -> None:
    run = run_on_homes(folder, SITES, {"federation.rounds": 2, "federation.finetune_epochs": 1})
    for method in ("lightgbm:local", "ensemble"):
        cost = forecast(run, folder / "homes", method)
        print(f"a morning of {SITES:,} sites, {method}: {cost.seconds:.1f} s, {cost.cpu_seconds:.0f} s of CPU")
    reading = "import sys, pandas; [pandas.read_csv(file, parse_dates=['time']) for file in sys.argv[1:]]"
    print(
        f"only reading their files with pandas: {cost_of('-c', reading, *(folder / 'homes').iterdir()).seconds:.1f} s"
    )


def buildings(data: Path, folder: Path) -> None:
    for name, flags in {"the default run": [], "with CatBoost's three methods": ["--methods", WITH_CATBOOST]}.items():
        cost = cost_of("-m", "fl_energy", "run", data, *BUILDINGS.split(), *flags, "--out", folder / name)
        run = fl_energy.open_run(folder / name)
        error = f"nRMSE {run.summary().loc[run.best_method, 'nrmse']:.4f} by {run.best_method}"
        print(f"30 buildings, {name}: {cost.cpu_seconds:.0f} s of CPU, {cost.seconds:.0f} s, {error}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"small": small, "morning": morning, "buildings": buildings}[sys.argv[1]](*map(Path, [*sys.argv[2:], scratch]))
