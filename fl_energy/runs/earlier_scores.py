"""Each site's scores over all its rows, for methods that a release stored only lead by lead."""

from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.evaluation.predictions import quantile_column
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RunRecord
from fl_energy.runs.run_tables import predictions_in
from fl_energy.runs.stored_models import load_profile

_KEYS = ["method", "site"]


def site_metrics_from(metrics: pd.DataFrame, record: RunRecord, predictions: Path) -> pd.DataFrame:
    """From the predictions where the folder has them, and else from the leads' scores."""
    table = _from_leads(metrics).assign(**{DIGITS: 2.0 if record.config.is_discreet else np.nan})
    if predictions.exists():
        exact = _from_predictions(predictions, record)
        table.update(exact)
        table.loc[table.index.isin(exact.index), DIGITS] = np.nan
    unchanged = table["rmse"].xs("persistence").reindex(table.index.get_level_values("site")).to_numpy()
    table["skill"] = 1 - table["rmse"] / np.where(unchanged > 0, unchanged, np.nan)
    return (table if table[DIGITS].notna().any() else table.drop(columns=DIGITS)).reset_index()


def _from_leads(metrics: pd.DataFrame) -> pd.DataFrame:
    leads = metrics.set_index(_KEYS).drop(columns="lead")
    rows = leads.pop("n")

    def summed(values: pd.DataFrame) -> pd.DataFrame:
        return values.mul(rows, axis=0).groupby(_KEYS, sort=False).sum(min_count=1)

    table, groups = summed(leads) / summed(leads.notna()), rows.groupby(_KEYS, sort=False)
    table.insert(0, "n", groups.sum())
    # The variance of all rows does not follow from the leads'.
    return table.assign(
        rmse=np.sqrt(table["mse"]), nrmse=np.sqrt(table["nmse"]), r2=table["r2"].where(groups.size() == 1)
    )


def _from_predictions(file: Path, record: RunRecord) -> pd.DataFrame:
    levels, paths, found = record.config.quantiles, RunPaths(file.parent), {}
    sizes = {site: load_profile(paths.profile(site)).normaliser for site in record.local_sites}
    for label, site, rows in predictions_in(file):
        actual, forecast = (rows[column].to_numpy() for column in ("actual", "forecast"))
        found[label, site] = scores = score(actual, forecast, actual, sizes[site])
        if levels:
            quantiles = np.column_stack([rows[quantile_column(level)].to_numpy() for level in levels])
            # The rows do not say which lie in daylight, so PV keeps the coverage of its leads.
            counted = np.full(len(actual), record.config.data.kind != "pv")
            scores |= score_quantiles(actual, quantiles, levels, counted, sizes[site])
    return pd.DataFrame(list(found.values()), pd.MultiIndex.from_tuples(found, names=_KEYS))
