"""Forecasts from a saved run and fresh readings."""

import logging
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.config.schemes import ZERO_SHOT
from fl_energy.data.sites.frames import DataSource
from fl_energy.data.weather.public import public_among
from fl_energy.errors import InputError, listing
from fl_energy.forecasting.checks import local_text
from fl_energy.forecasting.feeds import Feed, FeedReader, Trouble
from fl_energy.forecasting.origins import Origins, as_at, parse_moment
from fl_energy.forecasting.totals import OK, with_total
from fl_energy.workflows.fresh.fresh_means import neighbour_means
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.fresh.site_files import SiteFiles, opened_files
from fl_energy.workflows.fresh.site_forecast import SiteForecast
from fl_energy.workflows.opened_run import Run

log = logging.getLogger("fl_energy")

_TROUBLES_SHOWN = 5


def forecast(
    run: Run | str | Path,
    data: DataSource,
    method: str | None = None,
    *,
    weather: DataSource | None = None,
    plugins: PluginFiles = (),
    now: str | datetime | None = None,
    strict: bool = False,
    total: bool = False,
    local_time: bool | str = False,
) -> pd.DataFrame:
    """Every lead from the latest origin that any site allows, or for the issue that `now` means, with a `status`.

    The method is by default the best. With `strict`, a status other than ok is an error.
    """
    models, moment = SavedModels.of(run), None if now is None else parse_moment(now, "--now")
    load_plugin_files(plugins)
    label, makeshift = models.label_of(method or models.best_method), None if method else models.makeshift
    # A baseline needs the readings alone, but the young sites beside it have only the pretrained model.
    is_baseline = not models.store.fitted(label).task.method.scheme
    widest = models.label_of(ZERO_SHOT) if is_baseline and any(map(models.is_young, models.client_of)) else label
    reader = FeedReader(*models.inputs_of(widest))
    with opened_files(models, data, weather) as files:
        files.require_known(models)
        feeds = _read_feeds(files, models, reader)
        table, sites = forecast_feeds(models, label, reader, feeds, moment)
        troubles = [makeshift] if makeshift else []
        if total and files.left_out:
            troubles.append(f"The total lacks {listing(files.left_out)}. Give all of the run's sites, or drop --total.")
        troubles += [*_all_stale(table, sites, moment), *(text for site in sites for text in site.troubles)]
        troubles += files.on_unknown(models)
        if strict and troubles:
            more = f" And {len(troubles) - _TROUBLES_SHOWN} more." * (len(troubles) > _TROUBLES_SHOWN)
            raise InputError(f"With --strict, nothing is forecast. {' '.join(troubles[:_TROUBLES_SHOWN])}{more}")
    lost = ", and are not in their neighbours' mean" * bool(reader.layout.neighbours)
    left_out = [f"No readings are given for {listing(files.left_out)}, so they get no forecast{lost}."] * bool(
        files.left_out
    )
    for text in dict.fromkeys([*troubles, *files.notes, *left_out, *(text for site in sites for text in site.notes)]):
        log.warning("%s", files.in_users_words(text))
    if makeshift:
        table["status"] = table["status"].replace(OK, "unfinished-kept")
    table = with_total(table, list(models.client_of), models.run) if total else table
    return _in_local_time(table, local_time, {feed.site.timezone for feed in feeds}) if local_time else table


def forecast_feeds(
    models: SavedModels, label: str, reader: FeedReader, feeds: list[Feed], moment: pd.Timestamp | None
) -> tuple[pd.DataFrame, list[SiteForecast]]:
    layout, preparation = reader.layout, reader.preparation
    origins, sites = Origins.agreed(feeds, layout, preparation, moment), []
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
    return pd.concat([site.table(public) for site in sites], ignore_index=True), sites


def _read_feeds(files: SiteFiles, models: SavedModels, reader: FeedReader) -> list[Feed]:
    profiles = {site.name: models.profile(site.name) for site in files.known}
    present = [site for site in files.known if site.name not in files.absent]
    feeds = reader.read_all([(site, profiles[site.name]) for site in present])
    for site in files.known:
        if site.name in files.absent:
            word = "unreadable" if files.problem and site.file.is_file() else "missing"
            feeds.append(reader.lost(site, profiles[site.name], Trouble(word, files.absent[site.name])))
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


def _in_local_time(table: pd.DataFrame, wanted: str | bool, zones: set[str | None]) -> pd.DataFrame:
    """`wanted` is a zone, or true for the one of the sites."""
    if table["time"].dt.tz is None:
        if wanted is True:
            log.warning("The run's stamps have no time zone, so --local-time has no effect.")
            return table
        raise InputError("The run's stamps have no time zone, so they stay as they are. Drop --local-time.")
    if wanted is True and (len(zones) > 1 or None in zones):
        have = f"are in {listing(sorted(filter(None, zones)))}" if None not in zones else "name no zone"
        raise InputError(f"The sites {have}. Give --local-time one, such as Europe/Lisbon.")
    try:
        zone = ZoneInfo(str(next(iter(zones)) if wanted is True else wanted))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--local-time is {wanted!r}: expected a zone such as Europe/Lisbon.") from None
    return table.assign(origin=table["origin"].dt.tz_convert(zone), time=table["time"].dt.tz_convert(zone))
