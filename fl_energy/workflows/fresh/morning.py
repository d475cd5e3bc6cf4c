"""One forecast of all the sites whose files and models are on this machine."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from fl_energy.all_cores import on_all_cores
from fl_energy.config.registry import has_plugins
from fl_energy.config.schemes import ZERO_SHOT
from fl_energy.data.sites.parts import has_files
from fl_energy.data.weather.public import PublicWeather, public_among
from fl_energy.errors import InputError, listing
from fl_energy.forecasting.checks import local_text
from fl_energy.forecasting.feeds import Feed, FeedReader, Trouble
from fl_energy.forecasting.origins import Offer, Origins, as_at
from fl_energy.workflows.fresh.fresh_means import neighbour_means
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_files import SiteFiles
from fl_energy.workflows.fresh.site_forecast import SiteForecast


@dataclass(frozen=True)
class Morning:
    table: pd.DataFrame
    # A sentence for each thing that was wrong, and for what else the user should know.
    troubles: list[str]
    notes: list[str]
    # The run's sites that were not asked.
    left_out: list[str]
    zones: set[str | None]


class FreshFiles:
    """Read for one method."""

    def __init__(self, models: SavedModels, label: str, files: SiteFiles) -> None:
        files.require_known(models)
        # A baseline needs the readings alone, but the young sites beside it have only the pretrained model.
        is_baseline = not models.store.fitted(label).task.method.scheme
        has_young = any(map(models.is_young, models.client_of))
        self._reader = FeedReader(*models.inputs_of(models.label_of(ZERO_SHOT) if is_baseline and has_young else label))
        self._models, self._label, self._files = models, label, files
        self._feeds = _read_feeds(files, models, self._reader)

    def offer(self) -> Offer | None:
        return Offer.of(self._feeds, self._reader.layout, self._reader.preparation)

    def forecast(self, moment: pd.Timestamp | None, of_all: Offer | None = None) -> Morning:
        files, left_out = self._files, self._files.left_out
        table, sites = forecast_feeds(self._models, self._label, self._reader, self._feeds, moment, of_all)
        troubles = [*_all_stale(table, sites, moment), *(text for site in sites for text in site.troubles)]
        lost = ", and are not in their neighbours' mean" * bool(self._reader.layout.neighbours)
        notes = files.notes + [f"No readings are given for {listing(left_out)}, so they get no forecast{lost}."] * bool(
            left_out
        )
        return Morning(
            table,
            list(map(files.in_users_words, troubles + files.on_unknown(self._models))),
            list(map(files.in_users_words, notes + [text for site in sites for text in site.notes])),
            left_out,
            {feed.site.timezone for feed in self._feeds},
        )


def forecast_feeds(
    models: SavedModels,
    label: str,
    reader: FeedReader,
    feeds: list[Feed],
    moment: pd.Timestamp | None,
    of_all: Offer | None = None,
) -> tuple[pd.DataFrame, list[SiteForecast]]:
    layout, preparation = reader.layout, reader.preparation
    origins, sites = Origins.agreed(feeds, layout, preparation, moment, of_all), []
    read = {feed.site.name: (feed.series, feed.profile) for feed in feeds if feed.series}
    means = neighbour_means(models, label, read, [feed.site.name for feed in feeds])
    for feed in feeds:
        (clock, timing), now = origins.of(feed), origins.now_at(feed)
        series = replace(reader.over(feed, clock, clock[timing.last[-1]]), neighbours=means.get(feed.site.name))
        early = now if now is not None and now < timing.issued[-1] else None
        if early is not None:
            series = as_at(early, clock[timing.newest[-1]], series, layout, preparation)
        old = origins.are_old(feed, clock, timing)
        own = ZERO_SHOT if models.is_young(feed.site.name) else label
        sites.append(SiteForecast(models, own, reader, feed, series, clock, timing, old, early))
        sites[-1].notes += [f"Site {feed.site.name!r} had too few days to train, so {own} forecasts."] * (own != label)
    _require_a_past(sites)
    public = public_among([site.series for site in sites], layout, preparation.features.public)
    # Each process would load a pretrained model anew.
    here = has_plugins() or layout.pretrained
    work = partial(_answered, public=public)
    answers = list(map(work, sites)) if here else on_all_cores(work, sites, with_models=True)
    for site, (_, troubles, notes) in zip(sites, answers, strict=True):
        site.troubles, site.notes = troubles, notes
    return pd.concat([table for table, *_ in answers], ignore_index=True), sites


def _answered(site: SiteForecast, public: PublicWeather) -> tuple[pd.DataFrame, list[str], list[str]]:
    return site.table(public), site.troubles, site.notes


def _read_feeds(files: SiteFiles, models: SavedModels, reader: FeedReader) -> list[Feed]:
    profiles = {site.name: models.profile(site.name) for site in files.known}
    present = [site for site in files.known if site.name not in files.absent]
    feeds = reader.read_all([(site, profiles[site.name]) for site in present])
    absent = [site for site in files.known if site.name in files.absent]
    word = "unreadable" if files.problem and any(map(has_files, absent[:1])) else "missing"
    feeds += [reader.lost(site, profiles[site.name], Trouble(word, files.absent[site.name])) for site in absent]
    return sorted(feeds, key=lambda feed: feed.site.name)


def _require_a_past(sites: list[SiteForecast]) -> None:
    """A moment before all files is a slip, and no outage."""
    read = [site for site in sites if site.feed.series]
    if read and all(site.series.times[0] > site.timing.issued[-1] for site in read):
        first = read[0].series
        raise InputError(f"{first.site.file} begins at {first.times[0]}, after the origin. Give earlier rows too.")


def _all_stale(table: pd.DataFrame, sites: list[SiteForecast], now: pd.Timestamp | None) -> list[str]:
    read = [site.feed.series for site in sites if site.feed.series]
    if now is None or not read or not table["status"].str.match("stale|missing|unreadable").all():
        return []
    newest = max(read, key=lambda series: series.last_stamp)
    return [
        f"All sites are stale: --now is {now}, and the newest reading is of {local_text(newest, newest.last_stamp)}."
    ]


def in_local_time(table: pd.DataFrame, wanted: str | bool, zones: set[str | None]) -> pd.DataFrame:
    """`wanted` is a zone, or true for the one of the sites."""
    if table["time"].dt.tz is None:
        if wanted is True:
            logging.getLogger("fl_energy").warning("The run's stamps have no time zone, so --local-time has no effect.")
            return table
        raise InputError("The run's stamps have no time zone, so they stay as they are. Drop --local-time.")
    if wanted is True and (len(zones) > 1 or None in zones):
        have = f"are in {listing(sorted(filter(None, zones)))}" if None not in zones else "name no zone"
        raise InputError(f"The sites {have}. Give --local-time one, such as Europe/Lisbon.")
    zone = named_zone(str(next(iter(zones)) if wanted is True else wanted))
    return table.assign(origin=table["origin"].dt.tz_convert(zone), time=table["time"].dt.tz_convert(zone))


def named_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--local-time is {name!r}: expected a zone such as Europe/Lisbon.") from None
