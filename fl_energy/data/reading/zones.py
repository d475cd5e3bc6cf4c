"""From wall-clock stamps to true instants."""

import numpy as np
import pandas as pd

from fl_energy.data.reading.options import ReadOptions, RowError
from fl_energy.data.reading.stamps import Stamps


def to_instants(stamps: Stamps, options: ReadOptions) -> pd.DatetimeIndex:
    """In UTC where the stamps or the options give the zone; otherwise as written."""
    stated = ~np.isnan(stamps.offsets)
    if stated.all():
        return (stamps.wall - pd.to_timedelta(stamps.offsets, unit="s")).as_unit("us").tz_localize("UTC")
    if stated.any():
        odd = np.flatnonzero(stated != stated[0])[0]
        raise RowError(stamps.rows[odd], "some stamps state a UTC offset and others do not. Write all alike.")
    if options.timezone is None:
        return stamps.wall
    instants = _localize(stamps.wall, options.timezone)
    if instants.hasnans:
        skipped = np.flatnonzero(instants.isna())[0]
        raise RowError(
            stamps.rows[skipped],
            f"{stamps.wall[skipped]} does not exist in {options.timezone}, whose clocks skip that hour. "
            f"If the file ignores summer time, give {options.zone_flag} UTC or a fixed zone such as Etc/GMT-1.",
        )
    return instants


def _localize(wall: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    # In the hour that autumn repeats, the stamp that was written first is summer time.
    newest_first = len(wall) > 1 and np.median(np.diff(wall.asi8)) < 0
    summer = ~wall.duplicated(keep="last" if newest_first else "first")
    return wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert("UTC")
