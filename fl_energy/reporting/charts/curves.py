"""What a figure of METRIC:KEY shows: a curve for each method, and for each value of the other keys."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fl_energy.errors import InputError, suggestion
from fl_energy.reporting.formats import setting
from fl_energy.reporting.table_rows import IDLE, POINT, keys_of, rows_of, same_rows
from fl_energy.runs.seed_scores import DEVIATION
from fl_energy.runs.stored_grid import short_names
from fl_energy.runs.stored_run import StoredRun

# Of the history: those that add up over the rounds.
_SO_FAR = {
    "bytes": ["bytes_up", "bytes_down"],
    **{name: [name] for name in ("seconds", "simulated_seconds", "bytes_up", "bytes_down")},
}


@dataclass(frozen=True)
class Curve:
    method: str
    # The other keys' values, in words.
    variant: str
    # Empty for a level that does not depend on x.
    x: list[float] | list[str]
    y: np.ndarray
    # Over seeds. NaN with only one.
    deviation: np.ndarray


@dataclass(frozen=True)
class Chart:
    metric: str
    key: str
    curves: list[Curve]
    by_round: bool = False
    on_other_rows: bool = False


def chart_of(runs: Sequence[StoredRun], wanted: str) -> Chart:
    metric, colon, key = (part.strip() for part in wanted.rpartition(":"))
    if not (metric and colon and key):
        raise InputError(f"--figure {wanted!r}: expected METRIC:KEY, such as nrmse:epsilon or validation_loss:round.")
    rows, keys = rows_of(runs), keys_of(runs)
    rows["method"], rows["label"] = (rows["run"] + ": " if len(runs) > 1 else "") + rows["method"], rows["method"]
    scores = [name for name in rows.select_dtypes("number") if not name.endswith(DEVIATION)]
    if metric in scores and key != "round":
        if key not in (known := [*keys, *scores, "model"]):
            raise InputError(f"--figure: there is no key or cost {key!r}. {suggestion(key, known)}")
        chart = Chart(metric, key, list(_of_scores(_contenders(rows.dropna(subset=metric)), metric, key, keys)))
    else:
        chart = Chart(metric, key, list(_of_history(rows, metric, key, keys, scores)), by_round=True)
    if not any(len(curve.x) for curve in chart.curves):
        raise InputError(f"--figure: no method has both {metric} and {key}. Private rounds, for one, have no losses.")
    return replace(chart, on_other_rows=same_rows(rows).nunique() > 1)


def _contenders(rows: pd.DataFrame) -> pd.DataFrame:
    """Of the baselines only the best, as the others would flatten the rest."""
    baselines = rows[rows["scheme"] == ""].groupby("method")["nrmse"].mean()
    return rows[(rows["scheme"] != "") | (rows["method"] == (baselines.idxmin() if len(baselines) else ""))]


def _of_scores(rows: pd.DataFrame, metric: str, key: str, keys: list[str]) -> Iterator[Curve]:
    along = key if key in (*keys, "model") else _key_behind(rows, key, keys)
    is_number = pd.api.types.is_numeric_dtype(rows[key]) and not pd.api.types.is_bool_dtype(rows[key])
    is_number &= key not in keys or rows[key].notna().all()
    others = [one for one in keys if one != along]
    names = rows["scheme"].replace("", np.nan).fillna(rows["method"]) if key == "model" else rows["method"]
    for (method, variant), own in rows.groupby([names, rows.apply(_variant, axis=1, keys=others)]):
        own = own.sort_values(key)
        curve = Curve(method, variant, [], own[metric].to_numpy(float), own[metric + DEVIATION].to_numpy(float))
        x = own[key].tolist() if is_number else list(map(setting, own[key]))
        placed = own.apply(_has_place, axis=1, key=key)
        if placed.any():
            at = np.flatnonzero(placed)
            yield replace(curve, x=[x[one] for one in at], y=curve.y[at], deviation=curve.deviation[at])
        for one in np.flatnonzero(~placed):
            words = _variant(own.iloc[one], keys)
            yield replace(curve, variant=words, y=curve.y[[one]], deviation=curve.deviation[[one]])


def _has_place(row: pd.Series, key: str) -> bool:
    """On this axis. What has none is drawn as a level."""
    if key == "model" or key not in row[POINT].values:
        return bool(row["scheme"]) and pd.notna(row[key])
    return key not in row[IDLE]


def _key_behind(rows: pd.DataFrame, cost: str, keys: list[str]) -> str | None:
    """The one that moves this cost most. A curve joins the rows that differ in it."""
    moved = {}
    for key in keys:
        bearing = rows[np.array([key not in idle for idle in rows[IDLE]]) & (rows[cost] > 0)]
        moved[key] = np.log(bearing[cost]).groupby(bearing[key].map(setting)).mean().std(ddof=0) if len(bearing) else 0
    return max((key for key in moved if moved[key] > 1e-9), key=moved.__getitem__, default=None)


def _of_history(rows: pd.DataFrame, metric: str, key: str, keys: list[str], scores: list[str]) -> Iterator[Curve]:
    points = {id(point): point for point in rows[POINT]}
    histories = {at: pd.concat(dict(enumerate(run.history for run in one.runs))) for at, one in points.items()}
    logged = list(dict.fromkeys(name for table in histories.values() for name in table.columns.drop("method")))
    if metric not in logged:
        known = logged if key == "round" else [*scores, *logged]
        raise InputError(
            f"--figure: there is no {metric!r}{' by round' * (key == 'round')}. {suggestion(metric, known)}"
        )
    if key not in (known := [*logged, *_SO_FAR]):
        raise InputError(f"--figure: {metric} is known by round, and {key!r} is not. {suggestion(key, known)}")
    for _, row in rows.sort_values(["method", *keys]).iterrows():
        history = histories[id(row[POINT])]
        history = history[history["method"] == row["label"]]
        if metric in history and history[metric].notna().any() and {*_SO_FAR.get(key, [key])} <= {*history}:
            x = history[_SO_FAR[key]].sum(axis=1).groupby(level=0).cumsum() if key in _SO_FAR else history[key]
            rounds = pd.DataFrame({"x": x, "y": history[metric], "round": history["round"]}).dropna().groupby("round")
            # Seeds stop at different rounds, and a mean of the rest would jump.
            kept = rounds.agg(["mean", "std"])[rounds.size() == len(row[POINT].runs)]
            y = kept["y"].to_numpy(float)
            yield Curve(row["method"], _variant(row, keys), kept["x", "mean"].tolist(), y[:, 0], y[:, 1])


def _variant(row: pd.Series, keys: list[str]) -> str:
    own = [key for key in keys if key in row[POINT].values and key not in row[IDLE]]
    names = short_names(keys)
    return ", ".join(f"{names[key]} = {setting(row[POINT].values[key])}" for key in own)
