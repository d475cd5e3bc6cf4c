"""Fresh files as the inputs of a stored model, and the origins that they allow."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.catalog import Site
from fl_energy.data.clock import describe_step, microseconds
from fl_energy.data.features import SiteFeatures
from fl_energy.data.history import HISTORY_SPAN
from fl_energy.data.layout import Layout, public_name
from fl_energy.data.profile import Profile
from fl_energy.data.series import SiteSeries, load_series, weather_series
from fl_energy.data.timetable import Timetable, build_timetable
from fl_energy.errors import InputError

log = logging.getLogger("fl_energy")


@dataclass(frozen=True)
class FreshData:
    layout: Layout
    preparation: Preparation
    # As the user gives it: local time, unless it has an offset.
    now: pd.Timestamp | None

    def series(self, site: Site, profile: Profile) -> SiteSeries:
        layout, step = self.layout, pd.Timedelta(seconds=self.layout.step_seconds)
        site = site.model_copy(
            update={
                "latitude": profile.latitude,
                "longitude": profile.longitude,
                "timezone": site.timezone or profile.timezone,
                "target": site.target or profile.target_column,
            }
        )
        inputs = self.preparation.features.but(covariates=layout.past_only, known_ahead=layout.known_ahead)
        preparation = self.preparation.but(features=inputs)
        if preparation.window:
            series = load_series(site, preparation, profile.findings)
        else:
            series = weather_series(site, preparation, profile.findings, step)
        if series.step != step:
            raise InputError(
                f"{site.file} has a reading every {describe_step(series.step)}, and the model was trained on "
                f"one every {describe_step(step)}. Give readings at that step."
            )
        if (series.times.tz is not None) != profile.zoned:
            raise InputError(
                f"{site.file}: the stamps {'lack' if profile.zoned else 'have'} a time zone, unlike those that "
                "the model was trained on. Write them as before."
            )
        return series

    def origins(self, features: SiteFeatures) -> np.ndarray:
        """The latest that the files allow. Weather without versions, and no window, can allow several."""
        series, window = features.series, self.preparation.window
        possible = build_timetable(series.times, series.zone, series.findings.convention, self.preparation)
        by_readings = np.flatnonzero(possible.newest < series.length)[-1:]
        if self.now is not None:
            wanted = np.flatnonzero(possible.issued <= self._instant(series))[-1:]
            if wanted.size and wanted[0] == len(possible) - 1:
                self._require_reach(series, possible)
        elif window or not self.layout.known_ahead:
            wanted = by_readings
        else:
            wanted = self._by_weather(features, possible, by_readings)
        if not wanted.size:
            raise InputError(
                f"{series.site.file} begins at {series.times[0]}, after the origin. Give earlier rows too."
            )
        timing = possible[wanted]
        rows = features.timetable.issued.get_indexer(timing.issued)
        if rows[0] < 0:
            raise InputError(
                f"{series.site.file}: a forecast needs the {window} steps up to {series.times[timing.newest[0]]}, with "
                f"no gap longer than {self.preparation.cleaning.max_gap}. Give more readings."
            )
        self._require_covariates(features, timing)
        if self.layout.history and timing.newest[0] * series.step < HISTORY_SPAN:
            log.warning(
                "%s has under %d days of readings, so its forecast differs from one with all that the model can use.",
                series.site.file,
                HISTORY_SPAN.days,
            )
        return features.windows.origins[rows]

    def _instant(self, series: SiteSeries) -> pd.Timestamp:
        assert self.now is not None
        if series.times.tz is None and self.now.tz is not None:
            raise InputError(f"The stamps of {series.site.file} have no time zone, so give --now without an offset.")
        if series.times.tz is None or self.now.tz is not None:
            return self.now
        return self.now.tz_localize(series.zone or "UTC", ambiguous=True, nonexistent="shift_forward")

    def _require_reach(self, series: SiteSeries, possible: Timetable) -> None:
        """The last origin on the clock must not stand in for a later one."""
        longer = pd.date_range(series.times[0], series.times[-1] + pd.Timedelta(days=2), freq=series.step)
        issued = build_timetable(longer, series.zone, series.findings.convention, self.preparation).issued
        if issued[issued > possible.issued[-1]][0] <= self._instant(series):
            raise InputError(
                f"The files of site {series.site.name!r} allow no forecast later than {possible.issued[-1]}, and --now "
                f"is {self.now}. Give fresher ones."
            )

    def _by_weather(self, features: SiteFeatures, possible: Timetable, by_readings: np.ndarray) -> np.ndarray:
        series, layout, issued = features.series, self.layout, microseconds(possible.issued)
        weather = features.weather.at(possible.positions(features.windows.horizon), issued[:, None])
        covered = np.flatnonzero(~np.any([np.isnan(weather[name]).any(axis=1) for name in layout.known_ahead], axis=0))
        if arrivals := [series.outlooks[name].available[-1] for name in layout.known_ahead if name in series.versioned]:
            first_with_it = min(int(np.searchsorted(issued, max(arrivals))), len(issued) - 1)
            # An issue that came too late for one origin may not reach far enough for the next.
            allowed = covered[(covered == first_with_it) | (covered == first_with_it - 1)][-1:]
            return allowed if allowed.size else np.array([first_with_it])
        allowed = covered[covered >= by_readings.max(initial=0)]
        # With none, the error names what the latest origin lacks.
        return allowed if allowed.size else by_readings if by_readings.size else np.array([len(issued) // 2])

    def _require_covariates(self, features: SiteFeatures, timing: Timetable) -> None:
        series, layout = features.series, self.layout
        positions, place = timing.positions(features.windows.horizon), str(series.site.weather or series.site.file)
        if not layout.by_origin:
            positions = np.hstack([timing.newest[:, None], positions])
        weather = features.weather.at(positions, microseconds(timing.issued)[:, None])
        needed = {name: (series.covariates[name][timing.newest], timing.newest, place) for name in layout.past_only}
        needed |= {name: (weather[name], positions, place) for name in layout.known_ahead}
        for source in layout.public_sources:
            for name in layout.public_inputs:
                needed[public_name(source, name)] = weather[public_name(source, name)], positions, f"Site {source!r}"
        for name, (values, steps, whose) in needed.items():
            if np.isnan(values).any():
                as_of = f", issued in time for {timing.issued[0]}" if series.versioned else ""
                raise InputError(
                    f"{whose}: {name!r} has no value for {series.times[steps[np.isnan(values)][0]]}. "
                    f"Give it up to {series.times[steps.max()]}{as_of}."
                )
