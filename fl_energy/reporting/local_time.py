"""Stored stamps as the days and hours that people at a site know."""

from dataclasses import dataclass
from datetime import date

import pandas as pd

from fl_energy.runs.record import RunRecord

_INSTANT = pd.Timedelta(microseconds=1)


@dataclass(frozen=True)
class LocalClock:
    zone: str | None
    stamps: str | None = None
    step: pd.Timedelta = _INSTANT

    def day(self, stamp: str) -> date:
        """The day on which a reading's interval begins, so one that ends at midnight is of the day before."""
        start = pd.Timestamp(stamp) - self.step * int(self.stamps == "end")
        day: date = (start.tz_convert(self.zone) if self.zone and start.tz else start).date()
        return day

    def hours(self, times: pd.DatetimeIndex) -> pd.Index:
        """The hour of the day that each reading's interval lies in."""
        within = times - self.step / 2 * int(self.stamps == "end")
        return (within.tz_convert(self.zone) if self.zone and within.tz else within).hour

    def wall_times(self, times: pd.DatetimeIndex) -> list[str]:
        """As text, because Plotly knows no zones."""
        return list((times.tz_convert(self.zone) if self.zone and times.tz else times).strftime("%Y-%m-%d %H:%M:%S"))

    def axis_title(self, times: pd.DatetimeIndex) -> str:
        return f"Time ({self.zone or 'UTC'})" if times.tz else "Time"


def clocks_of(record: RunRecord) -> dict[str, LocalClock]:
    """By site. Where a record does not name a site's zone or convention, the run's settings stand in."""
    data, step = record.config.data, pd.Timedelta(seconds=record.step_seconds)
    return {
        name: LocalClock(site.zone or data.timezone, site.stamps or data.stamps, step)
        for name, site in record.sites.items()
    }


def local_periods(record: RunRecord) -> dict[str, dict[str, list[date]]]:
    """By site and period: its first and last day."""
    clocks = clocks_of(record)
    return {
        name: {period: list(map(clocks[name].day, stamps)) for period, stamps in site.periods.items()}
        for name, site in record.sites.items()
    }
