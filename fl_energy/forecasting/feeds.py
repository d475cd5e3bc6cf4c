"""This morning's files of each site, as far as they can be read."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fl_energy.all_cores import on_all_cores
from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.fresh_series import as_profiled, asking_for, read_as_before, without_inputs
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.quality.screening import screened
from fl_energy.data.series.site_series import SiteSeries, blank_series
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.parts import has_files
from fl_energy.errors import InputError
from fl_energy.readers.parsed_file import AbsentSiteError


@dataclass(frozen=True)
class Trouble:
    # The first part of a status.
    word: str
    text: str


@dataclass(frozen=True)
class Feed:
    site: Site
    profile: Profile
    # None without readings.
    series: SiteSeries | None
    trouble: Trouble | None = None


@dataclass(frozen=True)
class FeedReader:
    layout: Layout
    preparation: Preparation

    def read(self, site: Site, profile: Profile, until: pd.Timestamp | None = None) -> Feed:
        site, needs_readings = as_profiled(site, profile), self.preparation.window > 0
        # Whatever one site's file does to the reader, the others need their forecasts.
        try:
            return Feed(
                site, profile, read_as_before(site, profile, self.layout, self.preparation, until, needs_readings)
            )
        except Exception as error:
            with_weather = _explained(error, site)
        try:
            series = read_as_before(site.but(weather=None), profile, *without_inputs(self.layout, self.preparation))
        except Exception as error:
            word = "unreadable" if not isinstance(error, AbsentSiteError) and has_files(site) else "missing"
            return Feed(site, profile, None, Trouble(word, _explained(error, site)))
        if not self.layout.past_only + self.layout.known_ahead:
            return Feed(site, profile, series)
        return Feed(site, profile, self._with_blank_inputs(series), Trouble("no-weather", with_weather))

    def read_all(self, sites: list[tuple[Site, Profile]]) -> list[Feed]:
        """Many files are read on several cores. One that sites share is read once, here."""
        has_own_files = 2 * len({site.file for site, _ in sites}) > len(sites)
        return on_all_cores(self._read_pair, sites) if has_own_files else list(map(self._read_pair, sites))

    def _read_pair(self, pair: tuple[Site, Profile]) -> Feed:
        return self.read(*pair)

    def lost(self, site: Site, profile: Profile, trouble: Trouble) -> Feed:
        return Feed(as_profiled(site, profile), profile, None, trouble)

    def over(self, feed: Feed, clock: pd.DatetimeIndex, last: pd.Timestamp) -> SiteSeries:
        """With the weather up to `last`, however long ago the readings ended. `clock` has the site's ticks."""
        series = feed.series
        if series is None or series.times[-1] < clock[0]:
            return self._weather_alone(feed, clock)
        has_inputs = self.layout.past_only + self.layout.known_ahead
        if series.times[-1] < last and has_inputs and self.preparation.window and not feed.trouble:
            return self.read(feed.site, feed.profile, last).series or series
        return series

    def _weather_alone(self, feed: Feed, clock: pd.DatetimeIndex) -> SiteSeries:
        site, findings = feed.site, feed.profile.findings
        try:
            series = blank_series(site, asking_for(self.layout, self.preparation), findings, clock)
        except Exception:
            bare = asking_for(*without_inputs(self.layout, self.preparation))
            series = self._with_blank_inputs(blank_series(site.but(weather=None), bare, findings, clock))
        return screened(series, feed.profile, self.preparation.data.kind)

    def _with_blank_inputs(self, series: SiteSeries) -> SiteSeries:
        names = self.layout.past_only + self.layout.known_ahead
        return replace(series, covariates=dict.fromkeys(names, np.full(len(series.times), np.nan)))


def _explained(error: Exception, site: Site) -> str:
    return str(error) if isinstance(error, InputError) else f"{site.file} cannot be read ({error!r})."
