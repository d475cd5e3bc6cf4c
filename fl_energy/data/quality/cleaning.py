"""Filling gaps, and telling night from day."""

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import CleaningSettings
from fl_energy.data.series.site_series import SiteSeries

_IDLE_SHARE_OF_PEAK = 0.01


def fill_gaps(values: np.ndarray, settings: CleaningSettings) -> np.ndarray:
    """Fill gaps of up to `max_gap` steps.

    Two of the fills use the reading after the gap. That is never the future, because every forecast starts
    from a measured reading: any gap in its window has closed by then.
    """
    present = ~np.isnan(values)
    has_gaps = (present[1:] & ~present[:-1]).sum() + present[:1].sum() > 1
    if settings.fill == "none" or settings.max_gap == 0 or not has_gaps:
        return values
    series = pd.Series(values)
    if settings.fill == "forward":
        filled = series.ffill()
    elif settings.fill == "neighbour-mean":
        filled = (series.ffill() + series.bfill()) / 2
    else:
        filled = series.interpolate()
    positions = pd.Series(np.arange(len(values))).where(series.notna())
    return filled.where(positions.bfill() - positions.ffill() <= settings.max_gap + 1).to_numpy()


def minutes_of_day(series: SiteSeries) -> np.ndarray:
    return (series.times.hour * 60 + series.times.minute).to_numpy()


def idle_minutes(series: SiteSeries, stop: int) -> list[int]:
    """For a site without coordinates: the times of day at which it produced nothing up to `stop`."""
    readings = pd.Series(series.measured[:stop]).fillna(0)
    highs = readings.groupby(minutes_of_day(series)[:stop]).quantile(0.99)
    return highs.index[highs <= _IDLE_SHARE_OF_PEAK * readings.max()].tolist()
