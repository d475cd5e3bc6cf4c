"""A site's own forecast, at its fixed paths."""

import logging

import pandas as pd

from fl_energy.runs.site_home import SiteHome
from fl_energy.storage import write_text
from fl_energy.workflows.fresh.forecast_files import write_forecast
from fl_energy.workflows.fresh.morning import Morning, in_local_time


def keep_forecast(home: SiteHome, morning: Morning, local_time: bool | str) -> None:
    """In place of the last one, and among those that were issued."""
    table, origin = morning.table, pd.Timestamp(morning.table["origin"].max())
    if local_time and origin.tz and (local_time is not True or (len(morning.zones) == 1 and None not in morning.zones)):
        table = in_local_time(table, local_time, morning.zones)
    warnings = list(dict.fromkeys(morning.troubles + morning.notes))
    issued = home.issued / f"{origin:%Y%m%d-%H%M}.csv"
    # The replay of an earlier morning must not improve on what was issued then.
    if not issued.exists() or issued == max(home.issued.glob("*.csv")):
        write_forecast(issued, table)
    write_text(home.warnings, "".join(f"{text}\n" for text in warnings))
    for file in home.forecasts:
        write_forecast(file, table)
    for text in warnings:
        logging.getLogger("fl_energy").warning("%s", text)
