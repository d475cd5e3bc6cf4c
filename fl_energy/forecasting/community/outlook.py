"""From the sums to the total's forecast: its quantiles, its bid and its status."""

import numpy as np
import pandas as pd

from fl_energy.evaluation.predictions import quantile_column
from fl_energy.forecasting.community.prices import OUTERMOST
from fl_energy.forecasting.community.recent_errors import error_quantiles
from fl_energy.forecasting.community.roster import Community
from fl_energy.forecasting.community.terms import quantile_at
from fl_energy.forecasting.community.total_clock import DAY, ROW, settled
from fl_energy.forecasting.totals import OK
from fl_energy.models.baselines.climatology import means_and_quantiles, places_in_the_year
from fl_energy.models.baselines.usual_day import RECENT

NO_QUORUM, STOOD_IN, NOT_OK = "no-quorum-usual-day", "silent-stood-in", "sites-not-ok"
FEW_ERRORS, NO_PRICES = "few-errors-kept", "no-prices-kept"
# The share of the sites that must be heard from.
_QUORUM = 0.5
# With more stand-ins among its readings, a row's error is left out of the calibration.
_MOST_MISSING = 0.2
# How far an absent site may be from the mean site, as a share of that.
_UNLIKENESS = 0.5
# Of an origin's mean deviation: the least that one of its rows has, as at dawn.
_LEAST_DEVIATION = 0.1
# How far plants may outdo their best so far.
_HEADROOM = 1.15
_FOR_BIDS = np.linspace(OUTERMOST, 1 - OUTERMOST, 19)
_SCALED = ["forecast", "actual", "deviation"]


def outlook(community: Community, sums: pd.DataFrame, label: str, wanted: pd.DataFrame) -> pd.DataFrame:
    """The total and its subtotals at the `wanted` rows, which have their prices.

    `actual` is NaN unless all sites have a reading. `unchanged`, `last_week` and `alone` are for comparing scores.
    """
    own, tables = sums[(sums["method"] == label) & (sums["origin"] <= wanted["origin"].max())], []
    for name, part in community.series.items():
        size = len(community.sites if part is None else community.parts[part])
        rows = _of_everyone(own if part is None else own[own["part"] == part], part is None, size, wanted)
        tables.append(_forecast(community, rows, size, wanted).assign(method=label, site=name))
    return pd.concat(tables, ignore_index=True)


def _of_everyone(sums: pd.DataFrame, is_total: bool, size: int, wanted: pd.DataFrame) -> pd.DataFrame:
    """A row for each origin and time. The mean site stands in for those that are in no sum."""
    if sums.empty:
        nothing = dict.fromkeys([*_SCALED, "alone", "missing", "doubtful"], np.nan)
        return wanted[[*ROW, "lead", "newest"]].assign(**nothing, sites=size, silent=size)
    grown = sums["sites"] / sums["present"]
    parts = sums.assign(
        forecast=sums["forecast"] * grown,
        actual=sums["actual"] * grown,
        variance=sums["variance"] * grown**2,
        **{count: sums[count].round() for count in ("missing", "silent", "doubtful")},
        unread=sums["actual"].isna(),
        unpriced=sums["alone"].isna(),
    )
    added = ["forecast", "actual", "variance", "alone", "missing", "silent", "doubtful", "present", "sites"]
    rules = dict.fromkeys([*added, "unread", "unpriced"], "sum") | dict.fromkeys(["lead", "newest", "everyone"], "max")
    rows = parts.groupby(ROW, as_index=False).agg(rules)
    sites = rows["everyone"] if is_total else rows["sites"]
    grown, absent = sites / rows["sites"], sites - rows["present"]
    forecast = rows["forecast"] * grown
    variance = (
        rows["variance"] * grown**2 * (1 + rows["silent"] / sites) + absent * (_UNLIKENESS * forecast / sites) ** 2
    )
    rows = rows.assign(
        forecast=forecast,
        actual=(rows["actual"] * grown).mask(rows["unread"] > 0),
        alone=rows["alone"].mask(rows["unpriced"] > 0),
        deviation=np.sqrt(np.maximum(variance, 0)),
        sites=sites,
        missing=rows["missing"] + absent,
        silent=rows["silent"] + absent,
    )
    unsummed = wanted[[*ROW, "lead", "newest"]].assign(sites=size, silent=size)
    return pd.concat([rows, unsummed]).drop_duplicates(ROW).sort_values(ROW, ignore_index=True)


def _forecast(community: Community, rows: pd.DataFrame, size: int, wanted: pd.DataFrame) -> pd.DataFrame:
    settings, clock = community.settings, community.clock
    levels = np.union1d(np.round(_FOR_BIDS, 6), settings.quantiles)
    wall, heard = clock.wall(rows["time"]), rows["silent"] <= (1 - _QUORUM) * rows["sites"]
    scale = np.hypot(rows["deviation"], _LEAST_DEVIATION * rows.groupby("origin")["deviation"].transform("mean"))
    trusted = rows["missing"] <= _MOST_MISSING * rows["sites"]
    errors = ((rows["actual"] - rows["forecast"]) / scale.where(scale > 0)).where(heard & trusted)
    ahead = rows["lead"] - rows.groupby("origin")["lead"].transform("min")
    reach = ahead * clock.step // (DAY + DAY / 24) if settings.issue else np.log2(rows["lead"]).astype(int)
    day = (rows["origin"] - clock.tick.normalize()) // DAY if not settings.issue else rows["origin"].factorize()[0]
    shifts, informed = error_quantiles(rows.assign(error=errors, hour=wall.hour, day=day, reach=reach), levels)
    outputs = np.column_stack(
        [rows["forecast"], rows["forecast"].to_numpy()[:, None] + shifts * scale.to_numpy()[:, None]]
    )

    # As they would be with today's number of sites.
    readings = pd.DataFrame({"time": rows["time"], "wall": wall, "value": rows["actual"] * size / rows["sites"]})
    readings = readings[trusted].dropna().drop_duplicates("time")
    picks = pd.MultiIndex.from_frame(rows[ROW]).get_indexer(pd.MultiIndex.from_frame(wanted[ROW]))
    rows, outputs, wall, heard = rows.iloc[picks], outputs[picks], wall[picks], heard.to_numpy()[picks]
    for origin in rows["origin"][~heard].unique():
        own = (rows["origin"] == origin).to_numpy() & ~heard
        known = readings[readings["time"] <= settled(rows["newest"][own]).iloc[0]]
        outputs[own] = _usual_day(known, wall[own], clock.step, levels)
    outputs = _within_bounds(outputs, readings.sort_values("time"), settled(rows["newest"]), settings.data.kind)

    table = wanted.assign(actual=rows["actual"].where(rows["missing"] == 0).to_numpy(), forecast=outputs[:, 0])
    table[list(map(quantile_column, settings.quantiles))] = outputs[:, 1 + np.searchsorted(levels, settings.quantiles)]
    if settings.prices.are_given:
        table["bid"] = quantile_at(outputs[:, 1:], levels.tolist(), wanted["level"].fillna(0.5).to_numpy())
    before = readings.drop_duplicates("wall").set_index("wall").reindex(wall - 7 * DAY)
    conditions = {
        NO_QUORUM: ~heard,
        STOOD_IN: rows["silent"] > 0,
        NOT_OK: rows["doubtful"] > 0,
        FEW_ERRORS: ~informed[picks],
        NO_PRICES: wanted["level"].isna() & settings.prices.are_given,
    }
    return table.assign(
        status=np.select([np.asarray(one) for one in conditions.values()], list(conditions), OK),
        silent=rows["silent"].to_numpy(),
        is_summed=(rows["silent"] < rows["sites"]).to_numpy(),
        unchanged=readings.set_index("time")["value"].reindex(wanted["newest"]).to_numpy(),
        alone=rows["alone"].to_numpy(),
        last_week=before["value"].where((wanted["time"] - wanted["newest"] <= 7 * DAY).to_numpy()).to_numpy(),
    )


def _within_bounds(outputs: np.ndarray, readings: pd.DataFrame, until: pd.Series, kind: str | None) -> np.ndarray:
    """By the readings known at each origin. The sum of the capacities is not asked for, as it would show a leaver's."""
    known, point = (
        pd.DatetimeIndex(readings["time"]).searchsorted(until, "right") if len(readings) else 0,
        outputs[:, 0],
    )
    lowest, highest = (
        np.append(np.nan, extreme.accumulate(readings["value"].to_numpy()))[known]
        for extreme in (np.minimum, np.maximum)
    )
    floor = np.where(((kind == "pv") | (kind != "net") & (lowest >= 0)) & (point >= 0), 0, -np.inf)
    ceiling = np.where((kind in ("pv", "wind")) & (highest > 0), _HEADROOM * np.fmax(highest, point), np.inf)
    return np.asarray(np.clip(outputs, floor[:, None], np.broadcast_to(ceiling, point.shape)[:, None]))


def _usual_day(readings: pd.DataFrame, wall: pd.DatetimeIndex, step: pd.Timedelta, levels: np.ndarray) -> np.ndarray:
    """The mean and quantiles by time of day, of the last weeks that are known."""
    recent = readings[readings["wall"] > readings["wall"].max() - RECENT]
    slots, wanted = (places_in_the_year(one, step)[1] for one in (pd.DatetimeIndex(recent["wall"]), wall))
    table, counts = means_and_quantiles(recent["value"].to_numpy(), slots, -(-DAY // step), levels.tolist(), True)
    return np.where(counts[wanted, None] > 0, table[wanted], np.nan)
