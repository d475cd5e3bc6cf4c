"""The part of an update's planning that needs the sites' files and models, and so is done where those are."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Section
from fl_energy.data.features.fresh_series import require_clock
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import reach_of
from fl_energy.data.sites.catalog import Site
from fl_energy.data.weather.public import public_among
from fl_energy.data.windows.prepared import PreparedSite, prepare_site
from fl_energy.data.windows.schedule import Schedule
from fl_energy.data.windows.split import Cuts, Extent
from fl_energy.data.windows.young import require_signs_of_life
from fl_energy.errors import InputError, Refusal, listing
from fl_energy.forecasting.origins import ends_astray
from fl_energy.runs.inherited import Inherited

_DAY = pd.Timedelta(days=1)
_MOST_WITHOUT_WEATHER = 0.5
_NOTABLY_WITHOUT_WEATHER = 0.05


class Readings(Section):
    """How far a site's reach."""

    extent: Extent
    last: datetime
    astray: bool


class Verdict(Section):
    # Why the site cannot train, and why not even the pretrained model can forecast for it.
    problem: str | None = None
    lifeless: str | None = None
    notes: list[str] = []


class Sites(Protocol):
    def read(self) -> Mapping[str, Readings | str]:
        """Or why a site has none that can be used."""

    def judge(self, schedule: Schedule, names: Collection[str], young: Collection[str]) -> Mapping[str, Verdict]: ...


@dataclass
class SitesHere:
    sites: list[Site]
    inherited: Inherited
    preparation: Preparation
    zoned: bool
    # On a site's own machine, its policy has a say in these two, and an error's text must not leave.
    reader: Callable[[Site, Preparation], SiteSeries] | None = None
    vet: Callable[[PreparedSite], None] = lambda _: None
    in_words: Callable[[InputError], str] = str
    series: dict[str, SiteSeries] = field(default_factory=dict)

    def read(self) -> dict[str, Readings | str]:
        found: dict[str, Readings | str] = {}
        for site in self.sites:
            try:
                series = (self.reader or self.inherited.series)(site, self.preparation)
                require_clock(series, self.inherited.layout, self.zoned)
                if self.inherited.layout.solar and series.site.latitude is None:
                    raise Refusal("The models need the sun's position. Give its latitude and longitude in sites.csv.")
            except InputError as error:
                found[site.name] = self.in_words(error)
                continue
            self.series[site.name], last = series, series.last_stamp.to_pydatetime()
            found[site.name] = Readings(extent=Extent.of(series), last=last, astray=ends_astray(series))
        return found

    def judge(self, schedule: Schedule, names: Collection[str], young: Collection[str]) -> dict[str, Verdict]:
        layout, verdicts = self.inherited.layout, {}
        public = public_among(self.series.values(), layout, self.preparation.features.public)
        assert schedule.cuts is not None and schedule.update is not None
        for name, series in ((name, one) for name, one in self.series.items() if name in names):
            verdict = Verdict()
            try:
                if name not in young:
                    site = prepare_site(
                        series, layout, self.preparation, schedule, public, self.inherited.profile(name)
                    )
                    self.vet(site)
                    verdict = Verdict(notes=_on_weather(site.features, schedule.update.since, schedule.cuts.test))
            except InputError as error:
                verdict = Verdict(problem=self._on_too_few(error, series, schedule.cuts))
            try:
                if name in young or verdict.problem:
                    require_signs_of_life(series)
            except InputError as error:
                verdict = verdict.but(lifeless=self.in_words(error))
            verdicts[name] = verdict
        return verdicts

    def _on_too_few(self, error: InputError, series: SiteSeries, cuts: Cuts) -> str:
        """A run's advice on its periods does not apply."""
        if "is too short" not in str(error):
            return self.in_words(error)
        start = pd.Timestamp(cuts.validation) - (reach_of(self.preparation, series.step) + 1) * series.step - _DAY
        needs = f"An update needs them from {start:%Y-%m-%d} or earlier to the newest day."
        return f"{'It' if self.reader else series.site.file} has too few sound readings. {needs}"


def _on_weather(features: SiteFeatures, since: datetime, test: datetime) -> list[str]:
    """Without it, the models would learn that the weather says nothing, and be judged on that."""
    series, of_new_days = features.series, _shares_without_weather(features, since)
    for shares, days in ((of_new_days, "new"), (_shares_without_weather(features, test), "newest")):
        if lacking := [name for name, share in shares.items() if share > _MOST_WITHOUT_WEATHER]:
            raise InputError(
                f"{series.site.weather or series.site.file} lacks {listing(lacking)} for "
                f"{max(shares.values()):.0%} of the {days} days. An update needs the weather of every day since "
                f"{since:%Y-%m-%d}: give it with --weather."
            )
    if lacking := [name for name, share in of_new_days.items() if share > _NOTABLY_WITHOUT_WEATHER]:
        return [
            f"Site {series.site.name!r} lacks {listing(lacking)} for {max(of_new_days.values()):.0%} of the new "
            "days; the training mean stands in."
        ]
    return []


def _shares_without_weather(features: SiteFeatures, start: datetime) -> dict[str, float]:
    """By column, of the readings from `start` on that are forecast."""
    series, layout = features.series, features.weather.layout
    timing = features.timetable[np.asarray(series.times[features.timetable.last] >= start)]
    leads = timing.positions(features.windows.horizon)
    weather = features.weather.at(leads, microseconds(timing.issued)[:, None])
    measured = ~np.isnan(features.actual[leads])
    columns = {name: values[measured] for name, values in weather.items() if name not in layout.derived}
    columns |= {name: series.covariates[name][timing.newest] for name in layout.past_only}
    needed = {name: values for name, values in columns.items() if values.size and name not in features.profile.patchy}
    return {name: float(np.isnan(values).mean()) for name, values in needed.items()}
