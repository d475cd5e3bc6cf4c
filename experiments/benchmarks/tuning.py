"""What a trial costs beyond its training, and what early stopping saves: python experiments/benchmarks/tuning.py"""

import os
import tempfile
from pathlib import Path

import optuna

import fl_energy

STUDY = Path(__file__).parents[2] / "tuning" / "demo.yaml"
TRIALS = 24


def measure(early_stopping: bool) -> str:
    """Random search, so that both studies try the same settings. Tracking is on, offline."""
    with tempfile.TemporaryDirectory() as folder:
        overrides = {"searcher": "random", "trials": TRIALS, "early_stopping": early_stopping, "out": folder}
        trials = fl_energy.tune(STUDY, overrides, quiet=True).trials
        stored = optuna.load_study(study_name="demo", storage=f"sqlite:///{folder}/study.db").trials
        workers = len(os.sched_getaffinity(0))
    # Start-up is paid once, so the count begins when every worker has ended a trial.
    ends = sorted((trial.datetime_complete, trial.number) for trial in stored)
    steady = ends[workers - 1 : len(ends) - workers + 1]
    worker_seconds = workers * (steady[-1][0] - steady[0][0]).total_seconds()
    training = trials.loc[[number for _, number in steady[1:]], "seconds"].sum()
    return (
        f"{trials['rounds'].sum()} rounds, {trials['seconds'].sum():.1f} s of training, "
        f"{(worker_seconds - training) / (len(steady) - 1):.2f} s a trial beyond it, "
        f"{(ends[-1][0] - ends[0][0]).total_seconds():.1f} s from first to last result, "
        f"best {trials['value'].min():.5f}"
    )


if __name__ == "__main__":
    for early_stopping in (False, True):
        print(f"Early stopping {'on' if early_stopping else 'off'}: {measure(early_stopping)}", flush=True)
