"""What is wrong with a model's inputs at an origin."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.data.features.contexts import context_windows, share_with_weather
from fl_energy.data.features.layout import public_name
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.level.notes import on_capacity, on_unfollowed_change
from fl_energy.data.series.clock import microseconds, steps_within
from fl_energy.data.series.readings import Readings
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import Timetable
from fl_energy.data.weather.archive import WeatherArchive
from fl_energy.errors import listing
from fl_energy.forecasting.feeds import Trouble
from fl_energy.forecasting.origins import only_held

# Of the range that the model knows.
_FAR_OUTSIDE = 0.5
# Of the site's size: no dawn gives as much.
_BRIGHT = 0.25
# Of the readings that a pretrained model sees.
_ENOUGH_PAST_WEATHER = 0.8
_DAY = pd.Timedelta(days=1)
# With less, a pretrained model has not seen one day differ from another.
_ENOUGH_PAST = 2 * _DAY
_RECENT_WEATHER = 5 * _DAY


@dataclass(frozen=True)
class Checks:
    # Without flat lines, which `readings` still has.
    features: SiteFeatures
    readings: Readings
    # The last reading of the whole file.
    last_stamp: pd.Timestamp | None
    # One origin.
    timing: Timetable
    window: int
    # The method reads earlier days too.
    looks_back: bool

    @property
    def newest(self) -> int:
        return int(self.timing.newest[0])

    @property
    def in_window(self) -> np.ndarray:
        return np.arange(self.newest + 1 - self.window, self.newest + 1)

    @property
    def leads(self) -> np.ndarray:
        return np.arange(self.timing.first[0], self.timing.last[0] + 1)

    @property
    def steps_without_readings(self) -> int:
        return self.newest - int(np.flatnonzero(~np.isnan(self.features.readings[: self.newest + 1])).max(initial=0))

    def of_readings(self) -> list[Trouble]:
        if not self.window:
            return []
        raw, stuck, found = self.readings.as_they_came, self.readings.stuck_from <= self.newest, []
        impossible = np.full(len(raw), np.nan) if self.readings.impossible is None else self.readings.impossible
        used, steps = self._last_day() if self.looks_back else self.in_window, self.in_window
        if (wrong := used[~np.isnan(impossible[used])]).size:
            more = f", and {len(wrong) - 1} more," * (len(wrong) > 1)
            text = f"{impossible[wrong[-1]]:g} at {self._at(wrong[-1])}{more} cannot be true."
            found.append(Trouble("impossible", text))
        if (flat := used[stuck[used]]).size:
            value = raw[flat[-1]]
            since = np.flatnonzero(np.abs(raw[: flat[-1]] - value) > 0).max(initial=-1) + 1
            since += int(np.argmax(stuck[since:]))
            found.append(Trouble("flatline", f"It reads {value:g} from {self._at(since)} to {self._at(flat[-1])}."))
        absent = steps[np.isnan(self.features.readings[steps]) & np.isnan(raw[steps]) & np.isnan(impossible[steps])]
        last, times = self.last_stamp, self.features.series.times
        # Where silence at night counts as zero, the window may lack nothing.
        if last is not None and (times[self.newest] - last > _DAY or (absent.size and times[absent[-1]] > last)):
            ends = local_text(self.features.series, last)
            found.append(Trouble("stale", f"Its last reading is of {ends}, and one of {self._at(self.newest)} is due."))
        elif absent.size:
            found.append(
                Trouble("gap", f"It lacks {len(absent)} of the {self.window} steps up to {self._at(self.newest)}.")
            )
        return found

    def of_range(self) -> list[Trouble]:
        features = self.features
        unmet = on_capacity(features, self.newest) if features.levels.level else []
        found = [Trouble("new-capacity", f"It {text}") for text in unmet]
        found += [Trouble("out-of-range", f"It {text}") for text in on_unfollowed_change(features, self.newest)]
        seen, readings = features.profile.seen, features.readings[self._last_day()]
        levelled = readings / features.levels.at(self.timing.first, self.timing.newest)
        outside = readings[seen.is_left_by(readings, _FAR_OUTSIDE) & seen.is_left_by(levelled, _FAR_OUTSIDE)]
        night, steps = features.profile.night, self._last_day()
        dark = features.night[steps] | (night.steps_of(features.series)[steps] if night else False)
        if self.window and (lit := steps[dark & (levelled > _BRIGHT * seen.size)]).size:
            found.append(Trouble("out-of-range", f"It produces in the night, at {self._at(lit[-1])}. Check its clock."))
        if not (self.window and outside.size):
            return found
        known = f"the model knows only {seen.low:g} to {seen.high:g}"
        return [
            *found,
            Trouble("out-of-range", f"It reads {outside[np.abs(outside).argmax()]:g}, and {known}. Run `update`."),
        ]

    def of_weathers_range(self) -> list[Trouble]:
        series, layout, found = self.features.series, self.features.weather.layout, []
        recent = np.arange(max(self.leads[-1] + 1 - steps_within(_RECENT_WEATHER, series.step), 0), self.leads[-1] + 1)
        columns = {name: series.covariates[name][recent[recent <= self.newest]] for name in layout.past_only}
        columns |= {name: values for name, values in self._weather_at(recent).items() if name in layout.known_ahead}
        for name, values in columns.items():
            if not (known := self.features.profile.ranges.get(name)):
                continue
            used = slice(-len(self.leads) if name in layout.known_ahead else -max(self.window, 1), None)
            foreign = known.in_another_unit(name, values, series.step, name in series.stated_units)[used].any()
            if foreign or known.far_outside(values[used]).any():
                text = (
                    f"{name!r} goes from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}, and the model knows "
                    f"{known.low:.4g} to {known.high:.4g}. "
                )
                cure = "It seems to be in another unit." if foreign else "Check its unit, or run `update`."
                found.append(Trouble("out-of-range", text + cure))
        return found

    def lacking_weather(self) -> dict[str, np.ndarray]:
        """By the site's own column: the steps for which the model needs a value and has none."""
        series, layout = self.features.series, self.features.weather.layout
        ahead = self.leads if layout.by_origin else np.concatenate([self.in_window, self.leads])
        known = self._weather_at(ahead)
        lacking = {name: ahead[np.isnan(known[name]) | only_held(series, name)[ahead]] for name in layout.known_ahead}
        lacking |= {
            name: self.in_window[np.isnan(series.covariates[name][self.in_window])] for name in layout.past_only
        }
        return {
            name: steps for name, steps in lacking.items() if steps.size and name not in self.features.profile.patchy
        }

    def lacking_sources(self) -> list[str]:
        layout = self.features.weather.layout
        known = self._weather_at(self.leads) if layout.public_sources else {}
        return [
            source
            for source in layout.public_sources
            if any(np.isnan(known[public_name(source, name)]).any() for name in layout.public_inputs)
        ]

    def of_weather(self) -> list[Trouble]:
        series, found = self.features.series, []
        if lacking := self.lacking_weather():
            first, last = (self._at(pick(np.concatenate(list(lacking.values())))) for pick in (np.min, np.max))
            place, span = series.site.weather or series.site.file, first if first == last else f"{first} to {last}"
            verb = "have" if len(lacking) > 1 else "has"
            found.append(Trouble("no-weather", f"{place}: {listing(lacking)} {verb} no value for {span}."))
        if others := [source for source in self.lacking_sources() if source != series.site.name]:
            found.append(Trouble("no-weather", f"The public columns of {listing(others)} are lacking."))
        return found

    def of_context(self) -> list[Trouble]:
        """A pretrained model learns from the last weeks what the site does, and what the weather does to it."""
        features, inputs = self.features, self.features.weather.layout.pretrained
        origin = features.windows.origins[features.timetable.issued == self.timing.issued[0]]
        if not (inputs and origin.size):
            return []
        context, step, found = context_windows(features, origin).inputs(slice(None))[0], features.series.step, []
        days, count = steps_within(inputs.context * step, _DAY), np.count_nonzero(~np.isnan(context[..., 0]))
        if count < min(_ENOUGH_PAST / step, inputs.context / 2):
            text = f"The pretrained model has only {count} readings of the last {days} days, so doubt its intervals."
            found.append(Trouble("few-readings", text))
        (shares,) = share_with_weather(context)
        lacking = [name for name, share in zip(inputs.covariates, shares, strict=True) if share < _ENOUGH_PAST_WEATHER]
        if lacking:
            text = (
                f"The pretrained model needs {listing(lacking)} for the last {days} days too, and has it for "
                f"{shares.min():.0%} of their readings. Keep the earlier weather in the file."
            )
            found.append(Trouble("no-past-weather", text))
        return found

    def of_weathers_age(self) -> list[Trouble]:
        series, weather, usual = self.features.series, self.features.weather, self.features.profile.issue_seconds
        own = [series.archives[name] for name in weather.layout.known_ahead if name in series.versioned]
        archives: list[WeatherArchive] = own + [one for source in weather.public.values() for one in source.values()]
        origin = int(microseconds(self.timing.issued)[0])
        arrivals = [one.arrivals[one.arrivals <= origin] for one in archives if one.has_versions]
        age = max(((origin - int(one[-1])) / 1e6 for one in arrivals if one.size), default=0)
        if not usual or age < usual:
            return []
        return [
            Trouble(
                "old-weather", f"The weather arrived {age / 3600:.3g} h ago, and is due every {usual / 3600:.3g} h."
            )
        ]

    def _weather_at(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        return self.features.weather.at(positions, microseconds(self.timing.issued))

    def _last_day(self) -> np.ndarray:
        steps = max(self.window, steps_within(_DAY, self.features.series.step))
        return np.arange(self.newest + 1 - steps, self.newest + 1)

    def _at(self, position: int) -> str:
        return local_text(self.features.series, self.features.series.times[position])


def local_text(series: SiteSeries, stamp: pd.Timestamp) -> str:
    return f"{stamp.tz_convert(series.zone) if series.zone and stamp.tz else stamp:%Y-%m-%d %H:%M}"
