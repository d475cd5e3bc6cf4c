"""Which sites there are, and where their files lie. No readings are opened here."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, PositiveFloat, ValidationError

from fl_energy.config import Section, Text, Zone
from fl_energy.data.reading.cells import read_cells
from fl_energy.errors import InputError, suggestion

CATALOG = "sites.csv"
_SUFFIXES = (".csv", ".csv.gz")


class Site(Section):
    """A row of sites.csv."""

    site: Text
    file: Path
    weather: Path | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    capacity: PositiveFloat | None = None
    timezone: Zone | None = None
    client: Text | None = None

    @property
    def name(self) -> str:
        return self.site


def find_sites(path: Path) -> list[Site]:
    """The sites of a folder, a sites.csv or a single file, in order of name."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a file of readings, or a folder with a file per site.")
    if path.is_dir():
        sites = _read_catalog(path / CATALOG) if (path / CATALOG).is_file() else _list_folder(path)
    elif path.name == CATALOG:
        sites = _read_catalog(path)
    else:
        sites = _catalog_rows_for(path) or [Site(site=_site_name(path), file=path)]
    return sorted(sites, key=lambda site: site.name)


def group_by_client(sites: list[Site]) -> dict[str, list[Site]]:
    """A site without a client is a client by itself."""
    clients: dict[str, list[Site]] = {}
    for site in sites:
        clients.setdefault(site.client or site.name, []).append(site)
    return clients


def _site_name(file: Path) -> str:
    suffix = next((suffix for suffix in _SUFFIXES if file.name.lower().endswith(suffix)), file.suffix)
    return file.name[: len(file.name) - len(suffix)]


def _list_folder(folder: Path) -> list[Site]:
    sites: dict[str, Site] = {}
    for file in sorted(folder.iterdir()):
        if file.is_file() and file.name.lower().endswith(_SUFFIXES) and not file.name.startswith((".", "~$")):
            name = _site_name(file)
            if name in sites:
                raise InputError(
                    f"{sites[name].file} and {file} would both be site {name!r}. Name them in a {CATALOG}."
                )
            sites[name] = Site(site=name, file=file)
    if not sites:
        raise InputError(f"{folder} holds no files of readings. Put a CSV file per site in it.")
    return list(sites.values())


def _catalog_rows_for(file: Path) -> list[Site]:
    catalog = file.parent / CATALOG
    return [site for site in _read_catalog(catalog) if site.file == file] if catalog.is_file() else []


def _read_catalog(catalog: Path) -> list[Site]:
    cells = read_cells(catalog).rename(columns=str.lower)
    for column in cells.columns:
        if column not in Site.model_fields:
            raise InputError(f"{catalog} has an unknown column {column!r}. {suggestion(column, Site.model_fields)}")
    sites: dict[str, Site] = {}
    for row, entry in cells.iterrows():
        site = _read_entry({key: text for key, text in entry.items() if text}, catalog, row)
        if site.name in sites:
            raise InputError(f"{catalog}, row {row}: site {site.name!r} is listed twice. Rename one.")
        sites[site.name] = site
    return list(sites.values())


def _read_entry(entry: dict[str, str], catalog: Path, row: int) -> Site:
    paths = {key: catalog.parent / entry[key].replace("\\", "/") for key in ("file", "weather") if key in entry}
    try:
        site = Site.model_validate(entry | paths)
    except ValidationError as error:
        problem = error.errors()[0]
        key, reason = str(problem["loc"][0]), problem["msg"].removeprefix("Value error, ").lower()
        cause = f"{key} is {entry[key]!r} ({reason})" if key in entry else f"{key} is missing"
        raise InputError(f"{catalog}, row {row}: {cause}. Correct that cell.") from None
    if (site.latitude is None) != (site.longitude is None):
        raise InputError(f"{catalog}, row {row}: give both latitude and longitude, or neither.")
    return site
