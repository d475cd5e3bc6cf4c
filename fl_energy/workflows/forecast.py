"""Forecasts from a saved run and fresh readings."""

import logging
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pandas as pd

from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.data.sites.frames import DataSource
from fl_energy.errors import InputError, listing
from fl_energy.forecasting.origins import parse_moment
from fl_energy.forecasting.totals import OK, with_total
from fl_energy.workflows.fresh.fresh_total import FreshTotal, summing_files
from fl_energy.workflows.fresh.morning import FreshFiles, in_local_time
from fl_energy.workflows.fresh.site_files import opened_files
from fl_energy.workflows.fresh.whereabouts import Sources
from fl_energy.workflows.opened_run import Run

log = logging.getLogger("fl_energy")
_TROUBLES_SHOWN = 5


def forecast(
    run: Run | str | Path,
    data: DataSource | None = None,
    method: str | None = None,
    *,
    weather: DataSource | None = None,
    plugins: PluginFiles = (),
    now: str | datetime | None = None,
    strict: bool = False,
    total: bool = False,
    local_time: bool | str = False,
    federation: str | Path | None = None,
    address: str | None = None,
) -> pd.DataFrame:
    """Every lead from the latest origin that any site allows, or for the issue that `now` means, with a `status`.

    The method is by default the best. With `strict`, a status other than ok is an error. Without `data`, the run's
    remote sites forecast from their own files.
    """
    sources = Sources.of(run, data, weather, plugins, federation, address)
    models, moment = sources.models, None if now is None else parse_moment(now, "--now")
    load_plugin_files(sources.plugins)
    makeshift = None if method else models.makeshift
    of_total, totals = list[str](), None
    if sources.data is None:
        # Flower takes a second to import.
        from fl_energy.workflows.remote.far_forecasts import forecast_at_sites
        from fl_energy.workflows.remote.far_total import keep_issued, summing_at_sites

        label, (opened, settings, parcel) = models.finished_label(method or models.best_method), sources.far()
        morning = forecast_at_sites(opened, settings, models, label, moment, local_time, parcel)
        if models.has_total:
            summing = summing_at_sites(opened, settings, parcel, of_total)
            totals = FreshTotal(models, summing, of_total).of_morning(label, morning.table["origin"].dropna())
            if totals is not None:
                keep_issued(opened, totals)
    else:
        label = models.label_of(method or models.best_method)
        with opened_files(models, sources.data, sources.weather) as files:
            morning = FreshFiles(models, label, files).forecast(moment)
            if models.has_total:
                summing = summing_files(models, files, morning.table, of_total)
                totals = FreshTotal(models, summing, of_total).of_morning(label, morning.table["origin"])
    if totals is not None:
        morning = replace(morning, table=pd.concat([morning.table, totals], ignore_index=True)[totals.columns])
    total, morning = total and not models.has_total, replace(morning, troubles=morning.troubles + of_total)
    table, troubles = morning.table, [makeshift] if makeshift else []
    lacking = morning.left_out + list(table["site"][table["forecast"].isna()].unique())
    if total and lacking:
        cure = (
            "Give all of the run's sites" if sources.data is not None else "It needs `forecasts: true` in each policy"
        )
        troubles.append(f"The total lacks {listing(lacking)}. {cure}, or drop --total.")
    troubles += morning.troubles
    if strict and troubles:
        more = f" And {len(troubles) - _TROUBLES_SHOWN} more." * (len(troubles) > _TROUBLES_SHOWN)
        outcome = "nothing is forecast" if sources.data is not None else "nothing is written here"
        raise InputError(f"With --strict, {outcome}. {' '.join(troubles[:_TROUBLES_SHOWN])}{more}")
    for text in dict.fromkeys(troubles + morning.notes):
        log.warning("%s", text)
    if makeshift:
        table["status"] = table["status"].replace(OK, "unfinished-kept")
    if total and len(known := table.dropna(subset="forecast")):
        summed = with_total(known, list(models.client_of), models.run)
        table = pd.concat([table, summed[len(known) :]], ignore_index=True)
    return in_local_time(table, local_time, morning.zones) if local_time else table
