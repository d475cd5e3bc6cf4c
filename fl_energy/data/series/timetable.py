"""When forecasts are made, which reading is the newest by then, and which steps they are for."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Convention, parse_duration, parse_time_of_day
from fl_energy.data.series.clock import describe_step, steps_within
from fl_energy.errors import InputError

_DAY = pd.Timedelta(days=1)
_HOUR = pd.Timedelta(hours=1)
_LONGEST_KEPT = 200_000


@dataclass(frozen=True)
class Timetable:
    """A row per origin, in order of time. The numbers are positions on a site's clock."""

    issued: pd.DatetimeIndex
    # The last step that is over. Leads count from it.
    now: np.ndarray
    # The last step whose reading has arrived.
    newest: np.ndarray
    # The steps to forecast.
    first: np.ndarray
    last: np.ndarray
    # Without the leads that only a change of the clocks brings about.
    usual_leads: range

    def __len__(self) -> int:
        return len(self.issued)

    def __getitem__(self, rows: np.ndarray | slice) -> "Timetable":
        now, newest, first, last = (column[rows] for column in (self.now, self.newest, self.first, self.last))
        return Timetable(self.issued[rows], now, newest, first, last, self.usual_leads)

    def positions(self, horizon: int) -> np.ndarray:
        """By origin and slot. On a day with fewer steps than slots, the last step fills the rest."""
        return np.minimum(self.first[:, None] + np.arange(horizon), self.last[:, None])

    def delivered(self, horizon: int) -> np.ndarray:
        """False for the slots that only repeat a step."""
        return self.first[:, None] + np.arange(horizon) <= self.last[:, None]

    def leads(self, horizon: int) -> np.ndarray:
        return self.positions(horizon) - self.now[:, None]


def delay_of(text: str | None) -> pd.Timedelta:
    return pd.Timedelta(parse_duration(text) if text else 0)


def over_by(instants: pd.DatetimeIndex, times: pd.DatetimeIndex, convention: Convention | None) -> np.ndarray:
    """For each instant, the last step of the clock `times` that is over."""
    return np.asarray((instants - times[0]) // (times[1] - times[0])) - (convention == "start")


def gap_of(preparation: Preparation, step: pd.Timedelta) -> int:
    """The steps between the newest reading and the first step to forecast, at the day's first issue."""
    until_delivery = _DAY - parse_time_of_day(preparation.issue[0]) if preparation.deliver else pd.Timedelta(0)
    return steps_within(delay_of(preparation.delay) + until_delivery, step)


def reach_of(preparation: Preparation, step: pd.Timedelta) -> int:
    """No forecast is for a step further than this from its newest reading."""
    ahead = steps_within(_DAY + _HOUR, step) + 1 if preparation.deliver else preparation.horizon
    return gap_of(preparation, step) + ahead


def longest_day(step: pd.Timedelta, zones: set[str | None], years: range) -> int:
    """In steps: 25 hours where clocks go back, else 24."""
    if _DAY % step:
        raise InputError(f"A day is no multiple of {describe_step(step)}, so none can be delivered. Give --resample.")
    noons = pd.date_range(f"{years.start}-01-01 12:00", f"{years.stop}-01-01", freq="7D", tz="UTC")
    shifting = any(noons.tz_convert(zone).strftime("%z").nunique() > 1 for zone in zones if zone)
    return steps_within(_DAY + _HOUR * int(shifting), step)


def build_timetable(
    times: pd.DatetimeIndex, zone: str | None, convention: Convention | None, preparation: Preparation
) -> Timetable:
    """Every origin whose steps are on the clock."""
    timing = preparation.model_dump_json(include={"issue", "deliver", "delay", "horizon"})
    # Sites mostly share their clock. Long ones are not worth their memory.
    build = _timetable if len(times) <= _LONGEST_KEPT else _timetable.__wrapped__
    return build((times[0], times[1] - times[0], len(times), times.dtype), zone, convention, timing)


@lru_cache(maxsize=8)
def _timetable(clock: tuple[Any, ...], zone: str | None, convention: Convention | None, timing: str) -> Timetable:
    (start, step, steps, dtype), preparation = clock, Preparation.model_validate_json(timing)
    times, horizon = pd.date_range(start, periods=steps, freq=step).astype(dtype), preparation.horizon
    if not preparation.issue:
        gap = gap_of(preparation, step)
        now = np.arange(gap, len(times) - horizon)
        return Timetable(times[now], now, now - gap, now + 1, now + horizon, range(1, horizon + 1))

    def first_of(days: pd.DatetimeIndex) -> np.ndarray:
        """A step that spans midnight is of the day that has most of it. In a tie, its stamp decides."""
        since = _instants(days, times, zone) - times[0]
        if convention == "start":
            return ((since - step / 2) // step + 1).to_numpy()
        # Daily stamps at midnight in summer are an hour before it in winter.
        since += step / 2 if convention == "end" else -_HOUR * int(step >= _DAY)
        return (-(-since // step)).to_numpy()

    clock_times = _issue_times(preparation, step)
    wall = times.tz_convert(zone or "UTC").tz_localize(None) if times.tz else times
    days = pd.date_range(wall[0].normalize(), wall[-1], unit=times.unit).repeat(len(clock_times))
    issued = _instants(days + np.resize(clock_times, len(days)), times, zone)
    now = over_by(issued, times, convention)
    first, last = now + 1, now + horizon
    if preparation.deliver:
        first, last = first_of(days + _DAY), first_of(days + 2 * _DAY) - 1
    lowest, highest = (np.median((edge - now).reshape(-1, len(clock_times)), axis=0) for edge in (first, last))
    newest = over_by(issued - delay_of(preparation.delay), times, convention)
    table = Timetable(issued, now, newest, first, last, range(int(lowest.min()), int(highest.max()) + 1))
    # Two times of day can meet where the clocks skip an hour.
    again = pd.MultiIndex.from_arrays([now, first]).duplicated()
    return table[(newest >= 0) & (now < first) & (first <= last) & (last < len(times)) & ~again]


def _issue_times(preparation: Preparation, step: pd.Timedelta) -> pd.TimedeltaIndex:
    clock_times = pd.TimedeltaIndex([parse_time_of_day(text) for text in preparation.issue])
    if any(later - earlier < step for earlier, later in pairwise([*clock_times, clock_times[0] + _DAY])):
        raise InputError(
            f"--issue {','.join(preparation.issue)} would forecast more than once in a step of {describe_step(step)}. "
            "Give times at least a step apart."
        )
    return clock_times


def _instants(wall: pd.DatetimeIndex, times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """On a clock like `times`. Of a time that comes twice the first, and for one that is skipped the next."""
    if times.tz is not None:
        wall = wall.tz_localize(zone or "UTC", ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
        wall = wall.tz_convert(times.tz)
    return wall.as_unit(times.unit)
