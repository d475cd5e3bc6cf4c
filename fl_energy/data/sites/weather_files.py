"""Where a site's weather lies: in one file, in a folder with a file for each site, or in a file for each issue."""

import re
from pathlib import Path
from urllib.parse import quote

from fl_energy.data.sites.catalog import CATALOG, Site, catalog_in, read_catalog
from fl_energy.data.sites.folders import files_by_name
from fl_energy.data.sites.parts import is_data_file
from fl_energy.readers.weather_issues.issue_files import name_without_time

# What Windows or a path would take for more than a name.
_UNSAFE = re.compile(r'[\x00-\x1f"%*/:<>?\\|]|^\.')


def file_named_after(site: str) -> str:
    name = _UNSAFE.sub(lambda found: quote(found[0], safe="").replace(".", "%2E"), site) + ".csv"
    return f"%{ord(name[0]):X}{name[1:]}" if name.lower() == CATALOG else name


def files_of_weather(site: Site) -> list[Path]:
    if site.weather is None or not site.weather.is_dir():
        return [site.weather] if site.weather else []
    return sorted(filter(is_data_file, site.weather.iterdir()))


def weather_by_site(folder: Path, sites: list[str]) -> dict[str, Path]:
    """Also has the folder's other files, by their names. A folder of one place's issues is every site's."""
    if catalog := catalog_in(folder):
        return {site.name: site.file for site in read_catalog(catalog)}
    own = {site: folder / file_named_after(site) for site in sites}
    found = {site: file for site, file in own.items() if file.is_file()}
    found |= {site: file.with_suffix("") for site, file in own.items() if file.with_suffix("").is_dir()}
    if len(found) == len(own):
        return found
    files = files_by_name(folder)
    series = {name_without_time(name) for name in files}
    is_one_sites = len(sites) > 1 and series & {*sites}
    if not found and len(series) == 1 and None not in series and not is_one_sites and not files.keys() & {*sites}:
        return dict.fromkeys(sites, folder)
    return files | found
