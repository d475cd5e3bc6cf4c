"""A finished run of fev-load.yaml, scored as fev-bench does (Shchur et al., 2025).

python experiments/benchmarks/fev.py RUN DATA

DATA is the run's folder of readings, with a CSV file for each zone.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import fl_energy

LEVELS = np.arange(1, 10) / 10
ORIGINS = 10
LEADS = 168


def read_loads(folder: Path, zones: list[str]) -> pd.DataFrame:
    """A column for each zone. Read as they are, so that no cleaning moves the score's scale."""
    files = {file.name.partition(".csv")[0]: file for file in folder.glob("*.csv*")}
    if absent := sorted(set(zones) - set(files)):
        sys.exit(f"{folder} has no file for {', '.join(absent)}.")
    loads = {zone: pd.read_csv(files[zone], index_col="time", parse_dates=True)["load"] for zone in zones}
    return pd.DataFrame(loads).asfreq("h")


def scales_at_origins(loads: pd.DataFrame) -> pd.Series:
    """By origin and zone: the mean absolute change over 24 hours, in all readings up to that origin."""
    origins = loads.index[-1 - LEADS * np.arange(ORIGINS, 0, -1)]
    return loads.diff(24).abs().expanding().mean().loc[origins].rename_axis(index="origin", columns="site").stack()


def scores_by_zone(rows: pd.DataFrame, scales: pd.Series) -> pd.Series:
    errors = rows[["actual"]].to_numpy() - rows[[f"q{level}" for level in LEVELS]].to_numpy()
    losses = rows.assign(loss=2 * (errors * (LEVELS - (errors < 0))).mean(axis=1))
    weeks = losses.groupby(["origin", "site"], observed=True)["loss"].agg(["mean", "count"]).reindex(scales.index)
    if (weeks["count"] != LEADS).any():
        sys.exit("The run lacks some of the benchmark's origins or leads.")
    return (weeks["mean"] / scales).groupby("site").mean()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    run = fl_energy.open_run(sys.argv[1])
    if not set(LEVELS) <= set(run.config.quantiles):
        sys.exit("The run lacks some of the quantiles 0.1 to 0.9.")
    default = run.predictions(run.best_method)
    scales = scales_at_origins(read_loads(Path(sys.argv[2]), list(default["site"].unique())))
    for label, seconds in run.summary()["seconds"].items():
        score = scores_by_zone(run.predictions(label), scales).mean()
        print(f"{label:20}{score:9.4f}{seconds:7.0f} s", "the default" * (label == run.best_method))
    print(f"\n{run.best_method} by zone")
    for zone, score in scores_by_zone(default, scales).items():
        print(f"{zone:20}{score:9.4f}")
