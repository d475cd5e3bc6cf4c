"""A site made ready for an experiment: its features, and the windows of each period."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.contexts import context_windows
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile, fit_profile
from fl_energy.data.features.site_features import SiteFeatures, site_features, sun_over
from fl_energy.data.series.clock import microseconds, steps_within
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import reach_of
from fl_energy.data.weather.public import PublicWeather
from fl_energy.data.windows.schedule import Schedule, UpdatePeriod
from fl_energy.data.windows.split import Extent, Split, split_series, steps_for_a_forecast
from fl_energy.data.windows.windows import Windows
from fl_energy.errors import InputError

_RECENT = pd.Timedelta(days=28)
_LEAST_RECALLED_STEPS = 2000
_OFF_LEVEL = np.log(1.15)
_GOLDEN_RATIO = (1 + 5**0.5) / 2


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
        return replace(self, train=self.train.at(np.union1d(self.train.origins, self.validation.origins)))

    def thinned(self, most: int) -> "PreparedSite":
        """With no more origins than that in training, and in validation. Its fits choose the same where they can."""

        def few(windows: Windows) -> Windows:
            # Multiples of this number spread evenly over any stretch of time, and over the times of day.
            rank = self.features.timing(windows.origins).newest * _GOLDEN_RATIO % 1
            return windows.at(np.sort(windows.origins[np.argsort(rank)[:most]]))

        refits = [one.thinned(most) for one in self.refits]
        return replace(self, train=few(self.train), validation=few(self.validation), refits=refits)

    def as_contexts(self) -> "PreparedSite":
        """For training adapters. The origins of its training and validation windows are no longer the site's."""
        inputs = self.features.weather.layout.pretrained
        assert inputs is not None
        few = self.thinned(inputs.origins)
        train, validation = (context_windows(self.features, one.origins) for one in (few.train, few.validation))
        return replace(self, train=train, validation=validation)

    def summary(self) -> dict[str, Any]:
        """Counts and dates for the run's record. It holds no readings."""
        series = self.features.series
        peak = "later readings" if self.features.profile.outgrown else "training maximum"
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
            "normalised_by": "capacity" if series.site.capacity else peak,
        }


def prepare_site(
    series: SiteSeries,
    layout: Layout,
    preparation: Preparation,
    schedule: Schedule | None = None,
    public: PublicWeather | None = None,
    inherited: Profile | None = None,
) -> PreparedSite:
    """In an update, a site that had a model has the profile `inherited`."""
    site = _with_all_origins(series, layout, preparation, schedule or Schedule(), public or {}, inherited)
    return site.thinned(layout.pretrained.origins) if layout.pretrained and layout.pretrained_width else site


def _with_all_origins(
    series: SiteSeries,
    layout: Layout,
    preparation: Preparation,
    schedule: Schedule,
    public: PublicWeather,
    inherited: Profile | None,
) -> PreparedSite:
    split = split_series(series, preparation.split, schedule.cuts)
    if len(split.train) < preparation.window + reach_of(preparation, series.step):
        raise _too_short(series, "training", split.train, preparation)
    profile = inherited or fit_profile(series, split.train, layout, preparation, sun_over(series, preparation), public)
    if schedule.update:
        profile = profile.renewed(series, preparation.data.kind)
    features = site_features(series, profile, layout, preparation, public)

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
    train = _on_level(features, train, split.test.start)
    validation = _on_level(features, validation, split.test.start)
    test, refits = windows_of("test", split.test, timing.first), []
    if schedule.update:
        # The last fit has learnt the days of its own origins.
        tested = test.origins[fit_in_force(features, schedule, test.origins) == 0]
        if not tested.size:
            raise _too_short(series, "test", split.test, preparation)
        test, earlier = test.at(tested), origins[~np.isin(origins, tested)]
        earlier = _on_level(features, test.at(earlier), series.length).origins
        final = Split(range(split.test.start), split.test, split.test)
        last = PreparedSite(features, final, _to_go_on_with(features, earlier, schedule.update), test, test)
        return PreparedSite(
            features, split, _to_go_on_with(features, train.origins, schedule.update), validation, test, [last]
        )
    for cut in map(Extent.of(series).steps_before, schedule.refits):
        # Validation slides up to the refit. It is counted in windows, so that a gap cannot leave it empty.
        rows = np.flatnonzero(timing.last < cut)[-len(validation) :]
        start = int(timing.newest[rows[0]]) + 1
        periods = Split(range(start), range(start, cut), split.test)
        parts = (_on_level(features, train.at(origins[chosen]), cut) for chosen in (timing.last < start, rows))
        refits.append(PreparedSite(features, periods, next(parts), next(parts), test))
    return PreparedSite(features, split, train, validation, test, refits)


def _on_level(features: SiteFeatures, windows: Windows, stop: int) -> Windows:
    """Without the windows between a change of level and its discovery, as the readings before `stop` tell.

    They would mislead training, early stopping and calibration alike. A period of nothing else keeps them.
    """
    last = features.timing(windows.origins).last
    in_hindsight = features.levels.at(last, np.full(len(last), stop - 1))
    sound = np.abs(np.log(features.level_at(windows.origins) / in_hindsight)) < _OFF_LEVEL
    return windows.at(windows.origins[sound]) if sound.any() else windows


def _to_go_on_with(features: SiteFeatures, origins: np.ndarray, update: UpdatePeriod) -> Windows:
    """All that is new or recent, and enough of the rest that the model does not forget it."""
    issued = features.timing(origins).issued
    recent = issued >= min(pd.Timestamp(update.since), issued[-1] - _RECENT)
    count = max(int(recent.sum()), _LEAST_RECALLED_STEPS // features.windows.horizon)
    recalled = features.windows.at(origins[~recent]).sample(count, update.number)
    return features.windows.at(np.concatenate([recalled.origins, origins[recent]]))


def fit_in_force(features: SiteFeatures, schedule: Schedule, origins: np.ndarray) -> np.ndarray:
    """For each origin, the latest fit whose readings had all arrived: 0 for the first."""
    unseen = microseconds(features.series.times)[features.timing(origins).newest + 1]
    return np.searchsorted(
        [pd.Timestamp(cut).as_unit("us").asm8.astype(np.int64) for cut in schedule.refits], unseen, "right"
    )


def _too_short(series: SiteSeries, name: str, period: range, preparation: Preparation) -> InputError:
    present = int((~np.isnan(series.measured[period.start : period.stop])).sum())
    leads = "tomorrow" if preparation.deliver else f"a horizon of {preparation.horizon}"
    return InputError(
        f"{series.site.file}: site {series.site.name!r} is too short for a window of {preparation.window} and "
        f"{leads}: its {name} period has {present} readings in {len(period)} steps and "
        f"no unbroken window. {_how_to_make_room(series, name, period, preparation)}"
    )


def _how_to_make_room(series: SiteSeries, name: str, period: range, preparation: Preparation) -> str:
    steps, day = steps_for_a_forecast(preparation, series.step), pd.Timedelta(days=1)
    if len(period) >= steps + preparation.window * (name == "training"):
        return "Its gaps are the cause: raise cleaning.max_gap, lower --window, or move the period with --train."
    held_out, training = (steps_within(count * series.step, day) for count in (steps, steps + preparation.window))
    days = series.length * series.step // day
    if days < (needed := training + 2 * held_out):
        shorter = "--window" if preparation.deliver else "--window or --horizon"
        return f"Give at least {needed} days of readings, or lower {shorter}."
    training = max(training, min(days - 2 * held_out, days // 2))
    validation = max(held_out, (days - training) // 3)
    return f"Give --train {training}d --set split.validation={validation}d, or more readings."
