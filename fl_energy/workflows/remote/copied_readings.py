"""A meter goes on writing while a run lasts, and until it is resumed. So a run sees a copy of a node's files."""

import shutil
from collections.abc import Callable
from pathlib import Path

from fl_energy.config.data_settings import DataSettings
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.parts import files_of
from fl_energy.data.sites.weather_files import files_of_weather
from fl_energy.runs.site_home import SiteHome
from fl_energy.storage import read_json, replacing, safe_name, write_json

# A run that has ended deletes its own.
_COPIES_KEPT = 3


def as_first_seen(home: SiteHome, key: str, data: DataSettings, find: Callable[[], list[Site]]) -> list[Site]:
    """The sites that `find` gave at the first message with this `key`, and their files as they were then."""
    folder = home.copies / safe_name(key)
    # These decide what the sites are called, and a study may vary them.
    listed = folder / f"{safe_name(data.model_dump_json(include={'target', 'format', 'path', 'weather'}))}.json"
    if not listed.exists():
        sites = [
            site.but(
                parts=tuple(_copy(file, folder) for file in files_of(site)),
                weather=_copy_of_weather(site, folder),
            )
            for site in find()
        ]
        write_json(listed, {"sites": [site.model_dump(mode="json") for site in sites]})
        home.drop_copies(keep=_COPIES_KEPT)
    return [Site.model_validate(site) for site in read_json(listed)["sites"]]


def _copy_of_weather(site: Site, folder: Path) -> Path | None:
    copies = [_copy(file, folder) for file in files_of_weather(site)]
    if not (copies and site.weather):
        return site.weather
    return copies[0].parent if site.weather.is_dir() else copies[0]


def _copy(file: Path, folder: Path) -> Path:
    """What is no file stays, so that reading it names the cause."""
    copy = folder / safe_name(str(file.parent)) / file.name
    if file.is_file() and not copy.exists():
        with replacing(copy) as scratch:
            shutil.copyfile(file, scratch)
    return copy if copy.exists() else file
