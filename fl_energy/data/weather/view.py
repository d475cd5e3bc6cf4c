"""The weather that a site's model sees: its own columns, what follows from them, and other sites' public ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fl_energy.data.features.layout import Layout, public_name
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.weather.derived import LOW_SUN, derived_inputs, radiation_columns
from fl_energy.data.weather.public import PublicWeather
from fl_energy.data.weather.solar import envelope_at

# This share of the highest radiation keeps a ratio near 0 in the dark.
_DUSK = 0.02

Envelopes = dict[str, list[list[float]]]


@dataclass(frozen=True)
class WeatherView:
    series: SiteSeries
    layout: Layout
    public: PublicWeather
    # By radiation column, for each step of the clock.
    clear_skies: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, series: SiteSeries, layout: Layout, public: PublicWeather, sun: np.ndarray | None, envelopes: Envelopes
    ) -> Self:
        """`sun` is the clear-sky irradiance, where the site has coordinates."""
        skies = {
            name: envelope_at(table, series.times, series.step) + (_DUSK * np.max(table) or 1.0)
            for name, table in envelopes.items()
            if name in layout.known_ahead
        }
        if sun is not None and layout.solar:
            skies = dict.fromkeys(radiation_columns(layout.known_ahead), np.maximum(sun, LOW_SUN))
        return cls(series, layout, public, skies)

    def by_step(self) -> dict[str, np.ndarray]:
        """For each step of the clock, what was known of it by then."""
        return self.at(np.arange(len(self.series.times)), microseconds(self.series.times))

    def at(self, positions: np.ndarray, origins: np.ndarray) -> dict[str, np.ndarray]:
        """Every input of `layout.weather`, as known at `origins`, which are in microseconds. NaN where it lacks."""
        series, layout = self.series, self.layout
        stamps = microseconds(series.times)[positions]
        inputs = {
            name: series.archives[name].known(origins, stamps)
            if name in series.versioned
            else series.covariates[name][positions]
            for name in layout.known_ahead
        }
        if layout.derived:
            inputs |= derived_inputs(inputs, {name: sky[positions] for name, sky in self.clear_skies.items()})
        for source, archives in self.public.items():
            theirs = {name: archive.known(origins, stamps) for name, archive in archives.items()}
            inputs |= {public_name(source, name): one for name, one in (theirs | derived_inputs(theirs, {})).items()}
        return {name: inputs[name] for name in layout.weather}
