"""The weather that a site's model sees: its own columns, what follows from them, and other sites' public ones."""

from dataclasses import dataclass

import numpy as np

from fl_energy.data.clock import microseconds
from fl_energy.data.layout import Layout, public_name
from fl_energy.data.public_weather import PublicWeather
from fl_energy.data.series import SiteSeries
from fl_energy.data.weather_inputs import derived_inputs


@dataclass(frozen=True)
class WeatherView:
    series: SiteSeries
    layout: Layout
    public: PublicWeather
    clear_sky: np.ndarray | None

    def by_step(self) -> dict[str, np.ndarray]:
        """For each step of the clock, what was known of it by then."""
        return self.at(np.arange(len(self.series.times)), microseconds(self.series.times))

    def at(self, positions: np.ndarray, origins: np.ndarray) -> dict[str, np.ndarray]:
        """Every input of `layout.weather`, as known at `origins`, which are in microseconds. NaN where it lacks."""
        series, layout = self.series, self.layout
        stamps = microseconds(series.times)[positions]
        inputs = {
            name: series.outlooks[name].known(origins, stamps)
            if name in series.versioned
            else series.covariates[name][positions]
            for name in layout.known_ahead
        }
        if layout.derived:
            inputs |= derived_inputs(inputs, None if self.clear_sky is None else self.clear_sky[positions])
        for source, outlooks in self.public.items():
            theirs = {name: outlook.known(origins, stamps) for name, outlook in outlooks.items()}
            inputs |= {public_name(source, name): one for name, one in (theirs | derived_inputs(theirs, None)).items()}
        return {name: inputs[name] for name in layout.weather}
