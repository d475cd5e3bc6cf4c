"""The forecast of all sites together, and forecasts in local time."""

import logging
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from fl_energy.errors import InputError, listing
from fl_energy.runs.parquet_files import read_parquet
from fl_energy.runs.stored_run import SUMMED
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_forecast import OK

TOTAL = "total"
_NOT_ALL_OK = "sites-not-ok"
_PARTIAL = "sites-missing"


def with_total(table: pd.DataFrame, models: SavedModels) -> pd.DataFrame:
    """For the times that all sites forecast."""
    if TOTAL in models.client_of:
        raise InputError(f"The run has a site named {TOTAL!r}, so the sum cannot be. Drop --total.")
    sites, outputs = table["site"].nunique(), list(table.columns[table.columns.get_loc("forecast") : -1])
    turn = table.groupby("site")["origin"].rank(method="dense", ascending=False)
    groups = table.assign(ok=table["status"] == OK).groupby([-turn, "time"])
    sums = groups[outputs].sum()[groups.size() == sites]
    if sums.empty:
        raise InputError("The sites' forecasts have no time in common, so there is no total. Drop --total.")
    whole = sites == len(models.client_of)
    spread = _share_of_spread(models, table["method"].iloc[0]) if whole else 1.0
    sums[outputs[1:]] = sums[outputs[1:]].mul(spread).add((1 - spread) * sums["forecast"], axis=0)
    keys = groups.agg(method=("method", "first"), origin=("origin", "max"), lead=("lead", "min"), ok=("ok", "all"))
    total = sums.join(keys).reset_index("time")
    total = total.assign(site=TOTAL, status=np.where(total["ok"], OK, _NOT_ALL_OK) if whole else _PARTIAL)
    return pd.concat([table, total[table.columns]], ignore_index=True)


def _share_of_spread(models: SavedModels, label: str) -> float:
    """Sites' errors cancel in part. In the run's test, the sum's error was this share of the sum of theirs."""
    run = models.run
    if run is None or not (run.path / SUMMED).exists():
        return 1.0
    summed, sites = read_parquet(run.path / SUMMED, [("method", "==", label)]), run.site_metrics
    apart = sites.loc[sites["method"] == label, "rmse"].sum()
    together = np.sqrt(((summed["forecast"] - summed["actual"]) ** 2).mean())
    return float(together / apart) if together < apart else 1.0


def in_local_time(table: pd.DataFrame, wanted: str | bool, zones: set[str | None]) -> pd.DataFrame:
    """`wanted` is a zone, or true for the one of the sites."""
    if table["time"].dt.tz is None:
        if wanted is True:
            logging.getLogger("fl_energy").warning("The run's stamps have no time zone, so --local-time has no effect.")
            return table
        raise InputError("The run's stamps have no time zone, so they stay as they are. Drop --local-time.")
    if wanted is True and (len(zones) > 1 or None in zones):
        have = f"are in {listing(sorted(filter(None, zones)))}" if None not in zones else "name no zone"
        raise InputError(f"The sites {have}. Give --local-time one, such as Europe/Lisbon.")
    try:
        zone = ZoneInfo(str(next(iter(zones)) if wanted is True else wanted))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--local-time is {wanted!r}: expected a zone such as Europe/Lisbon.") from None
    return table.assign(origin=table["origin"].dt.tz_convert(zone), time=table["time"].dt.tz_convert(zone))
