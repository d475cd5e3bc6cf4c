"""The one grid on which sites are added up: a row for each origin and time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Convention
from fl_energy.data.series.timetable import build_timetable, reach_of
from fl_energy.errors import InputError
from fl_energy.forecasting.totals import clash_of_units
from fl_energy.runs.record import SiteRecord

ROW = ["origin", "time"]
DAY = pd.Timedelta(days=1)
# A reading enters one sum only, so a meter that is a little late is waited for.
_GRACE = pd.Timedelta(hours=6)
_LONGEST_WAIT = 2 * DAY


@dataclass(frozen=True)
class TotalClock:
    tick: pd.Timestamp
    step: pd.Timedelta
    zone: str | None
    stamps: Convention | None
    preparation: Preparation

    @classmethod
    def of(cls, sites: Mapping[str, SiteRecord], step: pd.Timedelta, preparation: Preparation) -> Self:
        (name, first), tick = next(iter(sites.items())), stamp_of(next(iter(sites.values())).periods["test"][0])
        for other, site in sites.items():
            differences = {
                "steps that do not begin together. Give --resample": (stamp_of(site.periods["test"][0]) - tick) % step,
                "stamps at different ends of their intervals. Give --stamps": site.stamps != first.stamps,
                "different time zones, and so other issue times": preparation.issue and site.zone != first.zone,
            }
            if found := [text for text, holds in differences.items() if holds]:
                raise InputError(f"Sites {name!r} and {other!r} cannot be added up: they have {found[0]}.")
        if clash := clash_of_units(sites):
            raise InputError(clash)
        return cls(tick, step, first.zone, cast(Convention | None, first.stamps), preparation)

    def rows(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DataFrame:
        """Of the origins in that span. `newest` is the last reading that has arrived by an origin."""
        margin = reach_of(self.preparation, self.step) * self.step + 2 * DAY
        start = self.tick + (first - margin - self.tick) // self.step * self.step
        times = pd.date_range(start, periods=(last + margin - start) // self.step, freq=self.step, unit="us")
        timing = build_timetable(times, self.zone, self.stamps, self.preparation)
        timing = timing[np.asarray((timing.issued >= first) & (timing.issued <= last))]
        horizon = int((timing.last - timing.first).max(initial=0)) + 1
        delivered = timing.delivered(horizon)
        counts = delivered.sum(axis=1)
        return pd.DataFrame(
            {
                "origin": timing.issued.repeat(counts),
                "time": times[timing.positions(horizon)[delivered]],
                "lead": timing.leads(horizon)[delivered],
                "newest": times[timing.newest.repeat(counts)],
            }
        )

    def wall(self, times: pd.Series) -> pd.DatetimeIndex:
        """The local time at which each interval begins."""
        starts = pd.DatetimeIndex(times) - self.step * int(self.stamps == "end")
        return (starts.tz_convert(self.zone) if self.zone and starts.tz else starts).tz_localize(None)


def stamp_of(text: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit("us")
    return stamp.tz_convert("UTC") if stamp.tz else stamp


def settled(newest: pd.Series) -> pd.Series:
    """The last time whose readings the total may use at an origin."""
    return newest - _GRACE


def read_until(newest: Collection[pd.Timestamp]) -> pd.Timestamp:
    """The last time that all sites have, but for those that have fallen silent."""
    middle = sorted(newest)[len(newest) // 2]
    return min(one for one in newest if one >= middle - _LONGEST_WAIT)
