"""How good a total's forecasts were, and what they cost."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.evaluation.predictions import quantile_column
from fl_energy.forecasting.community.outlook import outlook
from fl_energy.forecasting.community.prices import cost_of
from fl_energy.forecasting.community.roster import Community
from fl_energy.forecasting.community.total_clock import ROW

# Of a plant's largest output: an hour of the day with less on average is night.
_DARK = 0.005


def scored_rows(
    community: Community, sums: pd.DataFrame, labels: Sequence[str], rows: pd.DataFrame, issued: bool = False
) -> pd.DataFrame:
    """The outlook of each method, where every site has a reading. Unless it was `issued`, some site has a forecast."""
    table = pd.concat([outlook(community, sums, label, rows) for label in labels], ignore_index=True)
    return table[table["is_summed"] | issued].dropna(subset=["actual", "forecast"], ignore_index=True)


def as_predictions(table: pd.DataFrame) -> pd.DataFrame:
    outputs = table.filter(regex=r"^(q0\.|q\d.*e-|bid$)").columns
    return table[["method", "site", *ROW, "lead", "actual", "forecast", *outputs]]


def total_scores(community: Community, table: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """By method, series and `by`. Errors are normalised by the series' largest reading among these rows."""
    levels, keys, found = community.settings.quantiles, ["method", "site", *by], []
    table = table.copy()
    table["size"] = table["actual"].abs().groupby(table["site"]).transform("max")
    by_hour = table.groupby(["site", community.clock.wall(table["time"]).hour])["actual"].transform("mean")
    table["daylight"] = (by_hour > _DARK * table["size"]) | (community.settings.data.kind != "pv")
    for key, rows in table.groupby(keys, sort=False):
        actual, forecast, size = rows["actual"].to_numpy(), rows["forecast"].to_numpy(), rows["size"].iloc[0] or 1.0
        quantiles = rows[list(map(quantile_column, levels))].to_numpy()
        row = score(actual, forecast, rows["unchanged"].to_numpy(), size)
        if len(known := rows.dropna(subset="unchanged")) < len(rows):
            readings, forecasts, unchanged = known[["actual", "forecast", "unchanged"]].to_numpy().T
            row["skill"] = score(readings, forecasts, unchanged, size)["skill"]
        row |= score_quantiles(actual, quantiles, levels, rows["daylight"].to_numpy(), size)
        found.append(dict(zip(keys, key, strict=True)) | row | (_costs(rows) if "bid" in rows else {}))
    return pd.DataFrame(found, columns=None if found else [*keys, "n"])


def _costs(rows: pd.DataFrame) -> dict[str, float]:
    """Of the rows that have prices. Where last week is not known, the point forecast takes its place."""
    rows = rows.dropna(subset=["above", "below"])
    bids = {
        "cost": rows["bid"],
        "cost_point": rows["forecast"],
        "cost_last_week": rows["last_week"].fillna(rows["forecast"]),
    }
    costs = {name: cost_of(bid.to_numpy(), rows["actual"].to_numpy(), rows) for name, bid in bids.items()}
    costs["cost_alone"] = rows["alone"].to_numpy()
    return {"n_priced": len(rows)} | {name: float(one.sum()) if len(rows) else np.nan for name, one in costs.items()}
