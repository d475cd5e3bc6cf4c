"""The forecast of all sites together: the sum of theirs, wherever every site has one."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from fl_energy.errors import InputError
from fl_energy.readers.vocabulary import units_in
from fl_energy.runs.record import SiteRecord
from fl_energy.runs.run_tables import read_parquet
from fl_energy.runs.stored_run import SUMMED, StoredRun
from fl_energy.runs.total_names import TOTAL

OK = "ok"
_ROWS_AT_ONCE = 1_000_000
# What is not summed.
_OF_ALL_SITES = {"method": "first", "origin": "max", "lead": "min", "ok": "all"}


def total_of(tables: Iterable[pd.DataFrame], keys: list[str], columns: list[str], sites: int) -> pd.DataFrame:
    """The sums of `columns` by `keys`, where each of so many `sites` has a row. Memory does not grow with them."""

    def folded(parts: list[pd.DataFrame]) -> pd.DataFrame:
        rules = {name: rule for name, rule in _OF_ALL_SITES.items() if name in parts[0] and name not in keys}
        return pd.concat(parts).groupby(keys, as_index=False).agg(rules | dict.fromkeys([*columns, "sites"], "sum"))

    parts: list[pd.DataFrame] = []
    for table in tables:
        parts.append(table.filter([*dict.fromkeys([*keys, *_OF_ALL_SITES]), *columns]).assign(sites=1))
        parts = [folded(parts)] if sum(map(len, parts[1:])) > _ROWS_AT_ONCE else parts
    total = folded(parts)
    return total[total.pop("sites") == sites]


def clash_of_units(sites: Mapping[str, SiteRecord]) -> str | None:
    """Why their readings cannot be added up, if their targets state different units."""
    by_unit = {frozenset(units): name for name, site in reversed([*sites.items()]) if (units := units_in(site.target))}
    named = " and ".join(f"{sites[name].target!r} of {name!r}" for name in sorted(by_unit.values())[:2])
    return f"{named} are in different units, and cannot be added up. Convert one." if len(by_unit) > 1 else None


def with_total(table: pd.DataFrame, sites: list[str], run: StoredRun | None) -> pd.DataFrame:
    """A forecast's rows, and after them the total's. `sites` are all that the run has."""
    if TOTAL in sites:
        raise InputError(f"The run has a site named {TOTAL!r}, so the sum cannot be. Drop --total.")
    if run and (clash := clash_of_units(run.stored.every_site)):
        raise InputError(clash)
    given, outputs = table["site"].nunique(), list(table.columns[table.columns.get_loc("forecast") : -1])
    turn = -table.groupby("site")["origin"].rank(method="dense", ascending=False)
    total = total_of([table.assign(turn=turn, ok=table["status"] == OK)], ["turn", "time"], outputs, given)
    if total.empty:
        raise InputError("The sites' forecasts have no time in common, so there is no total. Drop --total.")
    whole = given == len(sites)
    spread = _share_of_spread(run, table["method"].iloc[0]) if whole and run else 1.0
    total[outputs[1:]] = total[outputs[1:]].mul(spread).add((1 - spread) * total["forecast"], axis=0)
    total = total.assign(site=TOTAL, status=np.where(total["ok"], OK, "sites-not-ok") if whole else "sites-missing")
    return pd.concat([table, total[table.columns]], ignore_index=True)


def _share_of_spread(run: StoredRun, label: str) -> float:
    """Sites' errors cancel in part. In the run's test, the sum's error was this share of the sum of theirs."""
    if not (run.path / SUMMED).exists():
        return 1.0
    summed, sites = read_parquet(run.path / SUMMED, [("method", "==", label)]), run.site_metrics
    apart = sites.loc[sites["method"] == label, "rmse"].sum()
    together = np.sqrt(((summed["forecast"] - summed["actual"]) ** 2).mean())
    return float(together / apart) if together < apart else 1.0
