"""A site's series for an issue that is still to come: without whatever its files hold from after `--now`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.layout import Layout
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import delay_of, over_by
from fl_energy.data.weather.archive import WeatherArchive


def as_at(
    now: pd.Timestamp, due: pd.Timestamp, series: SiteSeries, layout: Layout, preparation: Preparation
) -> SiteSeries:
    """`due` is the stamp of the newest reading that the issue would see."""
    over = int(over_by(pd.DatetimeIndex([now]), series.times, series.findings.convention)[0])
    later = np.arange(len(series.times)) > over
    # An archive has the time at which each version is due, which is its issue plus the delay.
    issued_by = int(microseconds(pd.DatetimeIndex([now + delay_of(preparation.data.weather_delay)]))[0])
    archives = {name: _up_to(issued_by, archive) for name, archive in series.archives.items()}
    stamps = microseconds(series.times)
    covariates = series.covariates | {name: archives[name].known(stamps, stamps) for name in series.versioned}
    held = np.arange(len(later)) <= over + preparation.cleaning.max_gap
    for name in layout.past_only:
        last = covariates[name][over] if 0 <= over < len(later) else np.nan
        covariates[name] = np.where(later, np.where(held, last, np.nan), covariates[name])
    return replace(
        series,
        readings=series.readings.until(over),
        covariates=covariates,
        archives=archives,
        neighbours=series.neighbours if due <= series.times[0] + over * series.step else None,
    )


def _up_to(moment: int, archive: WeatherArchive) -> WeatherArchive:
    kept = archive.available <= moment
    if not kept.any():
        return WeatherArchive.blank()
    return replace(archive, available=archive.available[kept], first=archive.first[kept], values=archive.values[kept])
