"""A site made ready for an experiment: its features, and the windows of each period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features import SiteFeatures, build_features, sun_over
from fl_energy.data.layout import Layout
from fl_energy.data.leakage import leak_warning
from fl_energy.data.profile import fit_profile
from fl_energy.data.series import SiteSeries
from fl_energy.data.split import Split, split_series
from fl_energy.data.windows import Windows, complete_runs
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
            "read_as": series.notes,
            "counts": series.counts | self.features.counts,
            "normalised_by": "capacity" if series.site.capacity else "training maximum",
        }

    def warnings(self, known_ahead: list[str]) -> list[str]:
        series, profile, found = self.features.series, self.features.profile, []
        patchy = [
            name
            for name in profile.covariates
            if np.isnan(series.covariates[name][: series.length]).mean() > _NOTABLE_MISSING_SHARE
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


def prepare_site(series: SiteSeries, layout: Layout, preparation: Preparation) -> PreparedSite:
    split = split_series(series, preparation.split, layout.cuts)
    if len(split.train) < preparation.window + preparation.horizon:
        raise _too_short(series, "training", split.train, preparation)
    sun = sun_over(series, preparation)
    profile = fit_profile(series, split.train, layout, preparation, sun)
    features = build_features(series, profile, layout, preparation, sun)

    origins, horizon = features.windows.origins, preparation.horizon
    # A window counts at whichever of its leads were measured.
    usable = ~complete_runs(np.isnan(features.actual), horizon)[origins + horizon]

    def windows_of(name: str, period: range, leads_inside: int) -> Windows:
        chosen = origins[usable & (origins + 1 >= period.start) & (origins + leads_inside < period.stop)]
        if chosen.size == 0:
            raise _too_short(series, name, period, preparation)
        return features.windows.at(chosen)

    return PreparedSite(
        features,
        split,
        train=windows_of("training", split.train, horizon),
        validation=windows_of("validation", split.validation, horizon),
        test=windows_of("test", split.test, 1),
    )


def _too_short(series: SiteSeries, name: str, period: range, preparation: Preparation) -> InputError:
    present = int((~np.isnan(series.measured[period.start : period.stop])).sum())
    return InputError(
        f"{series.site.file}: site {series.site.name!r} is too short for a window of {preparation.window} and a "
        f"horizon of {preparation.horizon}: its {name} period has {present} readings in {len(period)} steps and "
        "no unbroken window. Lower --window or --horizon, change --train or split.by, or give more readings."
    )
