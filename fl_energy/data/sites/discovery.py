"""Which sites there are, and where their files lie."""

import logging
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from fl_energy.config.data_settings import DataSettings
from fl_energy.data.sites.catalog import CATALOG, Site, catalog_in, is_catalog, read_catalog
from fl_energy.data.sites.folders import name_of_lone_file, sites_in_folder
from fl_energy.data.sites.partitions import sites_in_partitions
from fl_energy.data.sites.parts import files_of, site_name
from fl_energy.data.sites.weather_files import file_named_after, weather_by_site
from fl_energy.errors import InputError, listing, suggestion
from fl_energy.readers import open_file
from fl_energy.readers.columns import fits_pattern
from fl_energy.readers.options import Dialect, ReadOptions

log = logging.getLogger("fl_energy")


def find_sites(data: DataSettings, dialect: Dialect | None = None, known: Collection[str] = ()) -> list[Site]:
    """The sites of a folder, a sites.csv or a single file, in order of name.

    Readings are opened only for a single file that no sites.csv lists, because it may hold several sites, and
    where a folder's names leave open which files belong together. The `known` sites of a run settle that.
    """
    path = data.path
    if path is None:
        raise InputError("No data is given. Give --data, or data.path in the experiment file.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a file of readings, or a folder with a file per site.")
    options = ReadOptions.of_readings(data, data.timezone, dialect or Dialect())
    sites = _listed_sites(path) or (sites_in_partitions(path, options) if path.is_dir() and data.partitions else [])
    sites = sites or (
        sites_in_folder(path, data.weather, options, known)
        if path.is_dir()
        else _sites_within(path, data, options, known)
    )
    return sorted(with_default_weather(sites, data.weather), key=lambda site: site.name)


def with_default_weather(sites: list[Site], weather: Path | None) -> list[Site]:
    """For those that sites.csv gives none. A site that a folder has nothing for gets a file that is missing."""
    if weather is None or not weather.is_dir():
        return [site.but(weather=weather) if weather and not site.weather else site for site in sites]
    files = weather_by_site(weather, [site.name for site in sites])
    return [
        site.but(weather=site.weather or files.get(site.name) or weather / file_named_after(site.name))
        for site in sites
    ]


def chosen_sites(data: DataSettings) -> list[Site]:
    """Those on a client, if `data.clients` says which are, less those excluded."""
    sites = {site.name: site for site in find_sites(data)}
    on_clients = [(name, client) for client, names in data.clients.items() for name in names]
    for setting, names in (("--exclude", data.exclude), ("data.clients", [name for name, _ in on_clients])):
        for name in names:
            if name not in sites:
                raise InputError(f"{setting}: there is no site {name!r}. {suggestion(name, sites)}")
    client_of: dict[str, str] = {}
    for name, client in on_clients:
        if client_of.setdefault(name, client) != client:
            raise InputError(f"data.clients: {name!r} is on two clients. Keep it on one.")
    chosen = [
        site.but(client=client_of.get(name, site.client)) for name, site in sites.items() if takes_part(name, data)
    ]
    if not chosen:
        raise InputError("--exclude leaves no site. Keep at least one.")
    return chosen


def check_flags_against_catalog(data: DataSettings) -> None:
    """What sites.csv says outranks a flag, which may then be left with no site. For new settings, not stored ones."""
    if data.path is None or not data.path.exists():
        return
    listed = _listed_sites(data.path)
    own_weather = {site.weather and site.weather.resolve() for site in listed}
    own_zones = {site.timezone for site in listed}
    if data.weather and own_weather and None not in own_weather and own_weather != {data.weather.resolve()}:
        raise InputError(
            f"{CATALOG} gives every site a weather file, so {data.weather} would not be read. Drop --weather "
            f"(data.weather), or empty the weather column of {CATALOG} for the sites that should use it."
        )
    if data.timezone and own_zones and not own_zones & {None, data.timezone}:
        log.warning("%s gives every site another time zone, so --timezone %s has no effect.", CATALOG, data.timezone)
    if data.weather_timezone and not data.weather and not any(own_weather):
        log.warning("No site has a weather file, so --weather-timezone has no effect.")


def with_weather(sites: list[Site], weather: Path) -> list[Site]:
    """`weather` in place of what sites.csv names: one file, or a folder with one for each site."""
    if not weather.is_dir():
        named = {site.weather for site in sites}
        if len(named) > 1 and weather not in named:
            raise InputError(
                f"These sites have different weather files, so {weather.name} cannot stand for all. "
                "Give --weather a folder, with files named like those or after the sites."
            )
        return sites if len(named) > 1 else [site.but(weather=weather) for site in sites]
    if not (files := weather_by_site(weather, [site.name for site in sites])):
        raise InputError(f"{weather} holds no files of readings. Put a weather file per site in it.")
    former = {site.weather for site in sites if site.weather}
    # Files of one name in several folders, such as a/weather.csv and b/weather.csv, are told apart by site alone.
    names = Counter(map(site_name, former))
    by_former = {file: files.get(site_name(file)) for file in former if names[site_name(file)] == 1}
    found = {site.name: files.get(site.name) or (site.weather and by_former.get(site.weather)) for site in sites}
    # A site that the folder has nothing for gets a file that is missing, and never its old one.
    return [site.but(weather=found[site.name] or (site.weather and weather / site.weather.name)) for site in sites]


def takes_part(site: str, data: DataSettings) -> bool:
    return site not in data.exclude and (not data.clients or any(site in names for names in data.clients.values()))


def group_by_client(sites: list[Site]) -> dict[str, list[Site]]:
    """A site without a client is a client by itself."""
    clients: dict[str, list[Site]] = {}
    for site in sites:
        clients.setdefault(site.client or site.name, []).append(site)
    return clients


def _listed_sites(path: Path) -> list[Site]:
    """What a sites.csv says of a folder or a file. One of a site's several files stands for that one alone."""
    if path.is_dir():
        return read_catalog(catalog) if (catalog := catalog_in(path)) else []
    if is_catalog(path):
        return read_catalog(path)
    return [site.but(file=path, parts=()) for site in _listed_sites(path.parent) if path in files_of(site)]


def _sites_within(file: Path, data: DataSettings, options: ReadOptions, known: Collection[str]) -> list[Site]:
    parsed = open_file(file, options)
    if data.target and "*" in data.target and len(parsed.sites) <= 1:
        table = parsed.table()
        if data.target not in table.values:
            columns = [name for name in table.numeric_columns() if fits_pattern(data.target, name)]
            if not columns:
                raise InputError(
                    f"{file}: no column fits {data.target!r}. Its columns are {listing(table.values, 30)}."
                )
            return [Site(site=name, file=file, target=name) for name in columns]
    # Earlier releases named the one site of a long frame after its file.
    by_file = options.is_long and len(parsed.sites) == 1 and {*known} == {site_name(file)}
    return [Site(site=name, file=file) for name in [*parsed.sites] * (not by_file) or [name_of_lone_file(file, known)]]
