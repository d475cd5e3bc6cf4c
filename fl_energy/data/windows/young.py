"""Sites with too few days to train, validate and test. A pretrained model forecasts for them all the same."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import build_timetable
from fl_energy.data.windows.split import Cuts, Extent, calendar_cuts, split_series
from fl_energy.errors import InputError

# A longer site that cannot be split is a slip in the settings, and is refused.
_YOUNG_UNTIL = pd.Timedelta(days=28)


def may_be_young(extent: Extent, preparation: Preparation) -> bool:
    # The neighbours' mean is scaled by each site's training period.
    return extent.steps * extent.step < _YOUNG_UNTIL and not preparation.features.neighbours


def lacks_a_period(series: SiteSeries, preparation: Preparation, cuts: Cuts | None) -> bool:
    """Whether training, validation or the test would have no origin."""
    try:
        split = split_series(series, preparation.split, cuts or calendar_cuts([Extent.of(series)], preparation))
    except InputError:
        return True
    timing = build_timetable(series.times, series.zone, series.findings.convention, preparation)
    timing = timing[timing.newest + 1 >= preparation.window]
    periods = (split.train, timing.last), (split.validation, timing.last), (split.test, timing.first)
    return not all(((timing.newest + 1 >= period.start) & (inside < period.stop)).any() for period, inside in periods)


def require_signs_of_life(series: SiteSeries) -> None:
    """Its readings give a young site its scale."""
    if (low := np.nanmin(series.measured)) == np.nanmax(series.measured):
        raise InputError(
            f"{series.site.file}: site {series.site.name!r} has read only {low:g} so far, so nothing can be forecast. "
            "Leave it out until its meter runs."
        )


def much_shorter(extents: Mapping[str, Extent], preparation: Preparation) -> list[str]:
    """Those that would leave the others hardly any calendar in common."""
    longest = max(one.steps for one in extents.values())
    return [name for name, one in extents.items() if may_be_young(one, preparation) and 2 * one.steps < longest]
