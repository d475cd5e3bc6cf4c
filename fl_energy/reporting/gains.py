"""Each method's gain over training alone, from a run's predictions."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from fl_energy.evaluation.comparison import Gain, bootstrap_gain
from fl_energy.reporting.run_folder import PREDICTIONS, Run


def reference_method(run: Run) -> str:
    """The local method that did best on validation, or else persistence."""
    local = {label: entry for label, entry in run.methods.items() if entry["scheme"] == "local"}
    return min(local, key=lambda label: local[label]["validation_nrmse"], default="persistence")


def gains_over(run: Run, reference: str) -> dict[str, Gain]:
    daily = _daily_errors(run)
    counts, theirs = daily[reference]["count"].to_numpy(), daily[reference]["sum"].to_numpy()
    return {
        label: bootstrap_gain(errors["sum"].to_numpy(), theirs, counts, run.config.seed)
        for label, errors in daily.items()
        if label != reference
    }


def _daily_errors(run: Run) -> dict[str, pd.DataFrame]:
    """By method: the sum and count of squared normalised errors, a row per day, a column per site and lead."""
    metrics = run.metrics
    normalisers = (metrics["rmse"] / metrics["nrmse"]).groupby(metrics["site"]).median().fillna(1.0)
    parts: dict[str, list[pd.DataFrame]] = {}
    with pq.ParquetFile(run.path / PREDICTIONS) as stored:
        for index in range(stored.num_row_groups):
            rows = stored.read_row_group(index).to_pandas()
            squared = np.square((rows["forecast"] - rows["actual"]) / rows["site"].map(normalisers))
            keys = [rows["time"].dt.floor("D"), rows["site"], rows["lead"]]
            parts.setdefault(rows["method"].iloc[0], []).append(squared.groupby(keys).agg(["sum", "count"]))
    return {
        label: pd.concat(frames).groupby(level=[0, 1, 2]).sum().unstack([1, 2], fill_value=0)
        for label, frames in parts.items()
    }
