"""A site made ready for an experiment: its features, and the windows of each period."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.clock import microseconds
from fl_energy.data.features import SiteFeatures, build_features, sun_over
from fl_energy.data.layout import Layout
from fl_energy.data.leakage import leak_warning
from fl_energy.data.profile import fit_profile
from fl_energy.data.public_weather import PublicWeather
from fl_energy.data.series import SiteSeries
from fl_energy.data.split import Extent, Split, split_series
from fl_energy.data.timetable import reach_of
from fl_energy.data.windows import Windows
from fl_energy.errors import InputError, listing

_NOTABLE_MISSING_SHARE = 0.05


@dataclass(frozen=True)
class PreparedSite:
    """A period's windows forecast steps of that period only; their inputs may reach back before it."""

    features: SiteFeatures
    split: Split
    train: Windows
    validation: Windows
    test: Windows
    # The same site for each refit, with the later training and validation periods that it has.
    refits: list["PreparedSite"] = field(default_factory=list)

    def of_fit(self, fit: int) -> "PreparedSite":
        return self.refits[fit - 1] if fit else self

    def training_on_validation_too(self) -> "PreparedSite":
        return replace(self, train=self.train.at(np.concatenate([self.train.origins, self.validation.origins])))

    def summary(self) -> dict[str, Any]:
        """Counts and dates for the run's record. It holds no readings."""
        series = self.features.series
        periods = {"train": self.split.train, "validation": self.split.validation, "test": self.split.test}
        return {
            "periods": {
                name: [series.times[steps[0]].isoformat(), series.times[steps[-1]].isoformat()]
                for name, steps in periods.items()
            },
            "windows": {name: len(getattr(self, name)) for name in periods},
            "zone": series.zone,
            "stamps": series.findings.convention,
            "read_as": series.notes,
            "counts": series.counts | self.features.counts,
            "normalised_by": "capacity" if series.site.capacity else "training maximum",
        }

    def warnings(self, known_ahead: list[str]) -> list[str]:
        series, profile, found = self.features.series, self.features.profile, []
        patchy = [
            name for name, values in self._covariates().items() if np.isnan(values).mean() > _NOTABLE_MISSING_SHARE
        ]
        if patchy:
            found.append(
                f"Site {series.site.name!r} lacks {listing(patchy)} for over {_NOTABLE_MISSING_SHARE:.0%} "
                "of its steps; the training mean stands in."
            )
        if self.features.clear_sky is not None and not profile.zero_in_the_dark:
            found.append(
                f"Site {series.site.name!r} produces while the sun is down. Check its time zone and coordinates."
            )
        leak = leak_warning(series, known_ahead, self.split.train.stop)
        return [*found, leak] if leak else found

    def _covariates(self) -> dict[str, np.ndarray]:
        """At the steps for which they are needed."""
        features, layout, series = self.features, self.features.weather.layout, self.features.series
        if layout.by_origin:
            timing = features.timetable[features.timetable.last < series.length]
            weather = features.weather.at(
                timing.positions(features.windows.horizon), microseconds(timing.issued)[:, None]
            )
        else:
            weather = {name: values[: series.length] for name, values in features.weather.by_step().items()}
        past_only = {name: series.covariates[name][: series.length] for name in layout.past_only}
        return past_only | {name: values for name, values in weather.items() if name not in layout.derived}


def prepare_site(
    series: SiteSeries, layout: Layout, preparation: Preparation, public: PublicWeather | None = None
) -> PreparedSite:
    split = split_series(series, preparation.split, layout.cuts)
    if len(split.train) < preparation.window + reach_of(preparation, series.step):
        raise _too_short(series, "training", split.train, preparation)
    sun = sun_over(series, preparation)
    profile = fit_profile(series, split.train, layout, preparation, sun, public or {})
    features = build_features(series, profile, layout, preparation, sun, public or {})

    # A window counts at whichever of its leads were measured.
    measured = np.concatenate([[0], np.cumsum(~np.isnan(features.actual))])
    usable = measured[features.timetable.last + 1] > measured[features.timetable.first]
    origins, timing = features.windows.origins[usable], features.timetable[usable]

    def windows_of(name: str, period: range, inside: np.ndarray) -> Windows:
        # By its origin, every reading from before the period has arrived, and so a model of them can exist.
        chosen = origins[(timing.newest + 1 >= period.start) & (inside < period.stop)]
        if chosen.size == 0:
            raise _too_short(series, name, period, preparation)
        return features.windows.at(chosen)

    train = windows_of("training", split.train, timing.last)
    validation = windows_of("validation", split.validation, timing.last)
    test, refits = windows_of("test", split.test, timing.first), []
    for cut in map(Extent.of(series).steps_before, layout.refits):
        # Validation slides up to the refit. It is counted in windows, so that a gap cannot leave it empty.
        rows = np.flatnonzero(timing.last < cut)[-len(validation) :]
        start = int(timing.newest[rows[0]]) + 1
        periods = Split(range(start), range(start, cut), split.test)
        refits.append(
            PreparedSite(features, periods, train.at(origins[timing.last < start]), train.at(origins[rows]), test)
        )
    return PreparedSite(features, split, train, validation, test, refits)


def fit_in_force(features: SiteFeatures, layout: Layout, origins: np.ndarray) -> np.ndarray:
    """For each origin, the latest fit whose readings had all arrived: 0 for the first."""
    unseen = microseconds(features.series.times)[features.timing(origins).newest + 1]
    return np.searchsorted(
        [pd.Timestamp(cut).as_unit("us").asm8.astype(np.int64) for cut in layout.refits], unseen, "right"
    )


def _too_short(series: SiteSeries, name: str, period: range, preparation: Preparation) -> InputError:
    present = int((~np.isnan(series.measured[period.start : period.stop])).sum())
    leads = "tomorrow" if preparation.deliver else f"a horizon of {preparation.horizon}"
    return InputError(
        f"{series.site.file}: site {series.site.name!r} is too short for a window of {preparation.window} and "
        f"{leads}: its {name} period has {present} readings in {len(period)} steps and "
        "no unbroken window. Lower --window or --horizon, change --train or split.by, or give more readings."
    )
