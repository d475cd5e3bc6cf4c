"""A site's series for an issue that is still to come: without whatever its files hold from after `--now`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.clock import microseconds
from fl_energy.data.layout import Layout
from fl_energy.data.outlook import Outlook
from fl_energy.data.series import SiteSeries
from fl_energy.data.timetable import delay_of, over_by


def as_at(
    now: pd.Timestamp, due: pd.Timestamp, series: SiteSeries, layout: Layout, preparation: Preparation
) -> SiteSeries:
    """`due` is the stamp of the newest reading that the issue would see."""
    over = int(over_by(pd.DatetimeIndex([now]), series.times, series.findings.convention)[0])
    later = np.arange(len(series.times)) > over
    # An outlook has the time at which each version is due, which is its issue plus the delay.
    issued_by = int(microseconds(pd.DatetimeIndex([now + delay_of(preparation.data.weather_delay)]))[0])
    outlooks = {name: _up_to(issued_by, outlook) for name, outlook in series.outlooks.items()}
    stamps = microseconds(series.times)
    covariates = series.covariates | {name: outlooks[name].known(stamps, stamps) for name in series.versioned}
    held = np.arange(len(later)) <= over + preparation.cleaning.max_gap
    for name in layout.past_only:
        last = covariates[name][over] if 0 <= over < len(later) else np.nan
        covariates[name] = np.where(later, np.where(held, last, np.nan), covariates[name])
    return replace(
        series,
        measured=np.where(later, np.nan, series.measured),
        covariates=covariates,
        outlooks=outlooks,
        neighbours=series.neighbours if due <= series.times[0] + over * series.step else None,
    )


def _up_to(moment: int, outlook: Outlook) -> Outlook:
    kept = outlook.available <= moment
    if not kept.any():
        return Outlook.blank()
    return replace(outlook, available=outlook.available[kept], first=outlook.first[kept], values=outlook.values[kept])
