"""The columns that a model sees, in the layout's order, as windows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import CalendarTerm
from fl_energy.data.features.history import history_columns
from fl_energy.data.features.neighbour_means import past_columns
from fl_energy.data.features.profile import Profile
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.timetable import Timetable, gap_of
from fl_energy.data.weather.solar import Sun
from fl_energy.data.weather.view import WeatherView
from fl_energy.data.windows.windows import Windows
from fl_energy.errors import InputError
from fl_energy.memo import memoised

_TURNS: dict[CalendarTerm, Callable[[pd.DatetimeIndex], pd.Index]] = {
    "hour": lambda times: (times.hour + times.minute / 60) / 24,
    "half-day": lambda times: (times.hour + times.minute / 60) / 12,
    "weekday": lambda times: times.day_of_week / 7,
    "month": lambda times: (times.month - 1) / 12,
    "season": lambda times: (times.day_of_year - 1) / 365.25,
}


@dataclass(frozen=True)
class InputColumns:
    weather: WeatherView
    profile: Profile
    preparation: Preparation
    sun: Sun | None
    # The readings with short gaps filled, and without.
    filled: np.ndarray
    readings: np.ndarray

    def by_step(self, timetable: Timetable, observed: np.ndarray) -> Windows:
        """All origins share one row for each step."""
        series, layout, preparation = self.weather.series, self.weather.layout, self.preparation
        gap, steps = gap_of(preparation, series.step), np.arange(len(series.times))
        of_leads = self._of_leads(self.weather.by_step(), steps, steps - gap - preparation.horizon)
        matrix = np.stack([*self._of_the_past(), *of_leads, *self._of_the_clock()], axis=1, dtype=np.float32)
        shape = preparation.window, preparation.horizon, layout.ahead_width
        return Windows(matrix, observed, timetable.newest, *shape, gap=gap)

    def by_origin(self, timetable: Timetable, observed: np.ndarray) -> Windows:
        """Each origin has rows of its own. Those of its past hold no weather, so one morning's file is enough."""
        layout = self.weather.layout
        window, horizon = max(self.preparation.window, 1), layout.horizon or self.preparation.horizon
        if (timetable.last - timetable.first >= horizon).any():
            raise InputError(f"{self.weather.series.site.file} has a longer day than the model knows. Check its zone.")
        past, leads = timetable.newest[:, None] + np.arange(1 - window, 1), timetable.positions(horizon)
        blocks = np.zeros((len(timetable), window + horizon, layout.past_width), np.float32)
        if self.preparation.window:
            for column, values in enumerate(self._of_the_past()):
                blocks[:, :window, column] = values[past]
        weather = self.weather.at(leads, microseconds(timetable.issued)[:, None])
        first_ahead = layout.past_width - layout.ahead_width
        for column, values in enumerate(self._of_leads(weather, leads, timetable.newest[:, None]), first_ahead):
            blocks[:, window:, column] = values
        of_the_clock = self._of_the_clock()
        for column, values in enumerate(of_the_clock, layout.past_width - len(of_the_clock)):
            blocks[:, :, column] = values[np.hstack([past, leads])]
        targets = np.hstack([np.full(past.shape, np.nan, np.float32), observed[leads]])
        origins = np.arange(len(blocks)) * (window + horizon) + window - 1
        return Windows(
            blocks.reshape(-1, layout.past_width), targets.ravel(), origins, window, horizon, layout.ahead_width
        )

    def _of_the_past(self) -> list[np.ndarray]:
        covariates = {name: self.weather.series.covariates[name] for name in self.weather.layout.past_only}
        own = self.profile.target.scale(self.filled)
        means = self.weather.layout.neighbours
        others = past_columns(self.weather.series.neighbour_means()[:means], own) if means else []
        return [own, *self._scaled(covariates), *others]

    def _of_leads(self, weather: dict[str, np.ndarray], positions: np.ndarray, newest: np.ndarray) -> list[np.ndarray]:
        columns, target = self._scaled(weather), self.profile.target
        if self.weather.layout.history:
            columns += map(
                target.scale, history_columns(self.readings, self.weather.series, positions, newest, target.mean)
            )
        # The pretrained forecast is costly, and is filled in only for the origins that are used.
        return columns + [np.full(positions.shape, np.nan)] * self.weather.layout.pretrained_width

    def _of_the_clock(self) -> list[np.ndarray]:
        series, layout = self.weather.series, self.weather.layout
        columns = (
            [np.full(len(series.times), layout.site_number(series.site.name) / len(layout.sites))]
            if layout.sites
            else []
        )
        local = series.within_steps() if self.preparation.features.day_of == "interval" else series.local_times()
        # People follow the wall clock; sun and wind do not.
        times = series.times if self.preparation.data.kind in ("pv", "wind") else local
        columns += calendar_features(times, layout.calendar)
        if layout.holidays:
            columns.append(holiday_flags(local, layout.holidays))
        if layout.solar and self.sun is not None:
            columns += self.sun.features(self.profile.centre)
        return columns

    def _scaled(self, covariates: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        columns = []
        for name, values in covariates.items():
            scaler = self.profile.covariates[name]
            if name in self.weather.layout.angles:
                columns += [np.nan_to_num(wave(np.radians(values))) for wave in (np.sin, np.cos)]
            else:
                columns.append(scaler.scale(np.nan_to_num(values, nan=scaler.mean)))
        return columns


@memoised
def calendar_features(times: pd.DatetimeIndex, terms: list[CalendarTerm]) -> list[np.ndarray]:
    angles = [2 * np.pi * _TURNS[term](times).to_numpy() for term in terms]
    return [wave(angle) for angle in angles for wave in (np.sin, np.cos)]


def holiday_flags(times: pd.DatetimeIndex, region: str) -> np.ndarray:
    """`region` is an ISO 3166 code, such as PT or CA-BC."""
    import holidays

    country, _, subdivision = region.upper().partition("-")
    try:
        days = holidays.country_holidays(country, subdivision or None, years=times.year.unique().tolist())
    except NotImplementedError as error:
        raise InputError(f"features.holidays: {error}. Give an ISO 3166 code such as PT or CA-BC.") from None
    return times.tz_localize(None).normalize().isin(pd.to_datetime(list(days))).astype(float)
