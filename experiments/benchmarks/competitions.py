"""A finished run of one of the three GEFCom files, scored as its competition did.

python experiments/benchmarks/competitions.py RUN
"""

import sys

import numpy as np
import pandas as pd

import fl_energy


def mean_of_monthly_pinball(rows: pd.DataFrame, levels: list[float]) -> float:
    errors = rows[["actual"]].to_numpy() - rows[[f"q{level}" for level in levels]].to_numpy()
    losses = pd.Series((errors * (np.array(levels) - (errors < 0))).mean(axis=1), rows.index)
    return losses.groupby(rows["origin"].dt.to_period("M")).mean().mean()


def rmse_at_156_origins(rows: pd.DataFrame) -> float:
    origins = pd.date_range("2011-01-01", periods=156, freq="84h")
    rows = rows[rows["origin"].isin(origins)]
    if rows["origin"].nunique() < len(origins):
        sys.exit("The run lacks some of the competition's origins.")
    return float(np.sqrt(((rows["forecast"] - rows["actual"]) ** 2).mean()))


if __name__ == "__main__":
    run = fl_energy.open_run(sys.argv[1])
    for label, seconds in run.summary()["seconds"].items():
        forecasts, quantiles = run.predictions(label), run.config.quantiles
        score = mean_of_monthly_pinball(forecasts, quantiles) if quantiles else rmse_at_156_origins(forecasts)
        print(f"{label:20}{score:9.5f}{seconds:7.0f} s", "the default" * (label == run.best_method))
