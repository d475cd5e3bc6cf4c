"""The rows that a paper's table or figure is made of: one for each result that differs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.errors import InputError, suggestion
from fl_energy.evaluation.significance import FEWEST_DAYS, daily_differences, holm, paired_test
from fl_energy.reporting.verdicts.gains import daily_errors
from fl_energy.runs.seed_scores import scores_by_seed, summary_over_seeds
from fl_energy.runs.stored_run import Point, StoredRun, described

# Of a row: its `Point`, and the keys that do not bear on it.
POINT, IDLE = "_point", "_idle"
P_VALUE, DIFFERENCE = "p_value", "difference"


def keys_of(runs: Sequence[StoredRun]) -> list[str]:
    """A varied `model` has its column anyway."""
    return list(dict.fromkeys(key for run in runs for key in run.config.grid if key != "model"))


def rows_of(runs: Sequence[StoredRun], against: str | None = None) -> pd.DataFrame:
    """With `against`, a key counts as idle only if it bears on neither method."""
    tables = []
    for run in runs:
        rows = pd.concat([_rows_at(point) for point in run.points], ignore_index=True)
        # A method's rows stay together, in the grid's order.
        best = rows.groupby("method")["nrmse"].transform("min")
        rows = rows.loc[
            rows.assign(best=best).sort_values(["best", "method"] if run.config.grid else "best", kind="stable").index
        ]
        idle = {label: run.idle_keys(label) for label in rows["method"].unique()}
        rows[IDLE] = [idle[label] & idle.get(against or label, idle[label]) for label in rows["method"]]
        bearing = [
            (row["method"], *(repr(value) for key, value in row[POINT].values.items() if key not in row[IDLE]))
            for _, row in rows.iterrows()
        ]
        tables.append(rows[~pd.Series(bearing).duplicated().to_numpy()].assign(run=str(run.path)))
    rows = pd.concat(tables, ignore_index=True)
    return _with_tests(rows, against) if against else rows


def _rows_at(point: Point) -> pd.DataFrame:
    scores = summary_over_seeds(scores_by_seed(point.runs))
    return (
        point.with_keys(described(scores, point.runs[0])).rename_axis("method").reset_index().assign(**{POINT: point})
    )


def _with_tests(rows: pd.DataFrame, against: str) -> pd.DataFrame:
    """Each row against that method at the same point."""
    if against not in set(rows["method"]):
        raise InputError(f"--against: there is no method {against!r}. {suggestion(against, rows['method'].unique())}")
    tests = {}
    for _, at_point in rows[rows["method"] != against].groupby(rows[POINT].map(id)):
        runs: list[StoredRun] = at_point[POINT].iloc[0].runs
        if not all(against in run.stored.finished for run in runs):
            continue
        if runs[0].stored.far_sites:
            raise InputError(
                f"The test needs each day's errors, which the sites of {runs[0].path} keep. Drop --against."
            )
        daily = list(map(daily_errors, runs))
        if (days := len(daily[0][against][0])) < FEWEST_DAYS:
            raise InputError(f"{runs[0].path} has {days} test days, and the test needs {FEWEST_DAYS}. Drop --against.")
        for position, label in at_point["method"].items():
            by_seed = [daily_differences(one[label][0], *one[against]) for one in daily]
            tests[position] = paired_test(np.array(by_seed))
    adjusted = holm(np.array([test.p_value for test in tests.values()]))
    means = {position: test.mean for position, test in tests.items()}
    return rows.assign(**{DIFFERENCE: pd.Series(means, dtype=float), P_VALUE: pd.Series(adjusted, list(tests))})
