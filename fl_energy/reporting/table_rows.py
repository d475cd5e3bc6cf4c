"""The rows that a paper's table or figure is made of: one for each result that differs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.errors import InputError, suggestion
from fl_energy.evaluation.significance import FEWEST_DAYS, daily_differences, holm, paired_test
from fl_energy.reporting.verdicts.gains import daily_errors
from fl_energy.runs.seed_scores import scores_by_seed, summary_over_seeds
from fl_energy.runs.stored_run import Point, StoredRun, described, scored_on_the_same_rows

# Of a row: its `Point`, and the keys that do not bear on it.
POINT, IDLE = "_point", "_idle"
P_VALUE, DIFFERENCE = "p_value", "difference"
ON_OTHER_ROWS = "Not all were scored on the same readings, so their errors cannot be compared"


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
        of_both = {label: own & (idle.get(against or label, own) | {"model"}) for label, own in idle.items()}
        rows[IDLE] = [of_both[label] for label in rows["method"]]
        bearing = [
            (row["method"], *(repr(value) for key, value in row[POINT].values.items() if key not in row[IDLE]))
            for _, row in rows.iterrows()
        ]
        tables.append(rows[~pd.Series(bearing).duplicated().to_numpy()].assign(run=str(run.path)))
    rows = pd.concat(tables, ignore_index=True)
    return _with_tests(rows, against, runs) if against else rows


def same_rows(scores: pd.DataFrame) -> pd.Series:
    """Equal for those that were scored on the same readings."""
    firsts = {id(point): point.runs[0] for point in scores[POINT]}
    groups: dict[int, StoredRun] = {}
    group_of = {}
    for key, run in firsts.items():
        group_of[key] = next((at for at, one in groups.items() if scored_on_the_same_rows([one, run])), key)
        groups.setdefault(group_of[key], run)
    return scores[POINT].map(id).map(group_of)


def _rows_at(point: Point) -> pd.DataFrame:
    scores = summary_over_seeds(scores_by_seed(point.runs))
    return (
        point.with_keys(described(scores, point.runs[0])).rename_axis("method").reset_index().assign(**{POINT: point})
    )


def _with_tests(rows: pd.DataFrame, against: str, tabled: Sequence[StoredRun]) -> pd.DataFrame:
    """Each row against that method at the same point. A varied `model` is in its label already."""
    if against not in set(rows["method"]):
        raise InputError(f"--against: there is no method {against!r}. {suggestion(against, rows['method'].unique())}")
    tests = {}
    for _, at_point in rows[rows["method"] != against].groupby(rows[POINT].map(id)):
        point: Point = at_point[POINT].iloc[0]
        beside = (one for run in tabled if str(run.path) == at_point["run"].iloc[0] for one in run.points)
        alike = [one for one in beside if repr(one.values | {"model": 0}) == repr(point.values | {"model": 0})]
        holding = (one for one in [point, *alike] if all(against in run.stored.finished for run in one.runs))
        if (reference := next(holding, None)) is None:
            continue
        runs = point.runs
        if runs[0].stored.far_sites:
            raise InputError(
                f"The test needs each day's errors, which the sites of {runs[0].path} keep. Drop --against."
            )
        daily = list(map(daily_errors, runs))
        if reference is not point:
            daily = [daily_errors(other) | own for other, own in zip(reference.runs, daily, strict=True)]
        if (days := len(daily[0][against][0])) < FEWEST_DAYS:
            raise InputError(f"{runs[0].path} has {days} test days, and the test needs {FEWEST_DAYS}. Drop --against.")
        for position, label in at_point["method"].items():
            by_seed = [daily_differences(one[label][0], *one[against]) for one in daily]
            tests[position] = paired_test(np.array(by_seed))
    adjusted = holm(np.array([test.p_value for test in tests.values()]))
    means = {position: test.mean for position, test in tests.items()}
    return rows.assign(**{DIFFERENCE: pd.Series(means, dtype=float), P_VALUE: pd.Series(adjusted, list(tests))})
