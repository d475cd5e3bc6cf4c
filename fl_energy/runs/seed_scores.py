"""An experiment's runs under several seeds, taken together."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.runs.stored_run import StoredRun

SUMMARY = "summary.csv"
DEVIATION = "_sd"


def seed_folder(root: Path, seed: int) -> Path:
    return root / f"seed-{seed}"


def scores_by_seed(runs: Iterable[StoredRun]) -> pd.DataFrame:
    """By seed and method. One that failed under some seed is left out: its mean would be of its luckier runs."""
    scores = pd.concat({run.config.seed: run.every_score() for run in runs}, names=["seed", "method"])
    return scores[scores.groupby("method")["nrmse"].transform("size") == len(scores.index.unique("seed"))]


def summary_over_seeds(scores: pd.DataFrame) -> pd.DataFrame:
    """Each score's mean and sample deviation, lowest test nRMSE first."""
    table = scores.groupby("method", sort=False).agg(["mean", "std"])
    table.columns = [name if statistic == "mean" else name + DEVIATION for name, statistic in table.columns]
    if DIGITS in scores:
        table = table.drop(columns=DIGITS + DEVIATION).assign(**{DIGITS: scores.groupby("method")[DIGITS].min()})
    return table.sort_values("nrmse", kind="stable")
