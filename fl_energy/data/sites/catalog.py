"""A site, and the sites.csv that lists them."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import AfterValidator, Field, PositiveFloat, ValidationError

from fl_energy.config.data_settings import FileFormat
from fl_energy.config.federation_settings import AwayShare
from fl_energy.config.periods import ColumnsOrPeriods
from fl_energy.config.values import Section, Text, Zone
from fl_energy.readers.files import explained
from fl_energy.readers.formats.any_format import read_grid
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.numbers import parse_numbers

CATALOG = "sites.csv"

_SHORT_NAMES = {
    "lat": "latitude",
    "lon": "longitude",
    "lng": "longitude",
    "long": "longitude",
    "tz": "timezone",
    "nodes": "node",
}
_NUMBER_COLUMNS = ("latitude", "longitude", "capacity", "device_speed", "device_bandwidth", "device_away")


def _node_label(text: str) -> str:
    word = r"[A-Za-z0-9](?:[\w.-]{0,61}[A-Za-z0-9])?"
    if not re.fullmatch(rf"(?:(?:{word}/)?{word}=)?{word}", text, re.ASCII):
        raise ValueError("expected a node's label, such as site=farm or just farm, in letters, digits, - . and _")
    return text if "=" in text else f"site={text}"


class Site(Section):
    """A site as sites.csv describes it."""

    site: Text
    # A file, a folder or a pattern.
    file: Path
    # Where there are several of those. `file` then only names them in messages.
    parts: tuple[Path, ...] = ()
    target: Text | None = None
    weather: Path | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    capacity: PositiveFloat | None = None
    timezone: Zone | None = None
    # Beside data.ignore.
    ignore: ColumnsOrPeriods = []
    client: Text | None = None
    # It has a subtotal with the others of its group.
    group: Text | None = None
    # The label of the cluster's node that holds its files.
    node: Annotated[str, AfterValidator(_node_label)] | None = None
    # For a simulated clock, as in `devices`.
    device_speed: PositiveFloat | None = None
    device_bandwidth: PositiveFloat | None = None
    device_away: AwayShare | None = None

    @property
    def device(self) -> dict[str, float]:
        stated = {"speed": self.device_speed, "bandwidth": self.device_bandwidth, "away": self.device_away}
        return {key: value for key, value in stated.items() if value is not None}

    @property
    def name(self) -> str:
        return self.site


_COLUMNS = [name for name in Site.model_fields if name != "parts"]
# Without those that a column of notes, or of something else, would be taken for.
_OFTEN_MISSPELT = [name for name in _COLUMNS if name not in ("node", "group", "ignore") and "device" not in name]


def catalog_in(folder: Path) -> Path | None:
    """However its name is capitalised."""
    found = (one for one in folder.glob("[sS][iI][tT][eE][sS].[cC][sS][vV]") if one.is_file())
    return folder / CATALOG if (folder / CATALOG).is_file() else min(found, default=None)


def is_catalog(path: Path) -> bool:
    return path.name.lower() == CATALOG


def read_catalog(catalog: Path, needs_files: bool = True) -> list[Site]:
    with explained(catalog):
        sites: dict[str, Site] = {}
        for row, entry in _with_numbers(*_catalog_cells(catalog, needs_files)).iterrows():
            stated = {key: value for key, value in entry.items() if pd.notna(value) and value != ""}
            site = _read_entry(stated if needs_files else {"file": f"row {row}"} | stated, catalog.parent, row)
            sites[site.name] = _with_more_files(sites[site.name], site, row) if site.name in sites else site
        if not sites:
            raise FormatError("no site is listed. Add a row per site.")
    return list(sites.values())


def _with_more_files(site: Site, more: Site, row: int) -> Site:
    files, stated = site.parts or [site.file], more.model_dump(exclude={"file", "parts"}, exclude_defaults=True)
    differing = [key for key, value in stated.items() if getattr(site, key) not in (None, [], value)]
    if differing or more.file in files:
        what = f"another {differing[0]}" if differing else "the same file"
        raise FormatError(f"site {site.name!r} is listed twice, with {what}. Rename one, or correct the row.", row)
    return site.but(parts=(*files, more.file), **stated)


def _catalog_cells(catalog: Path, needs_files: bool) -> tuple[pd.DataFrame, bool]:
    for separator in ",;\t|":
        grid = read_grid(catalog, ReadOptions(FileFormat(separator=separator)))
        lowered = grid.cells.apply(lambda column: column.str.lower())
        is_header = (lowered == "site").any(axis=1) & ((lowered == "file").any(axis=1) | (not needs_files))
        if is_header.any():
            break
    else:
        raise FormatError("there is no header with the columns site and file. Add one.")
    header_row = is_header.idxmax()
    cells = grid.cells.loc[header_row + 1 :].set_axis(list(lowered.loc[header_row]), axis=1)
    # Remarks and the like are passed over, but a misspelt column must not be.
    for name in cells.columns.difference(_COLUMNS):
        close = get_close_matches(name, _OFTEN_MISSPELT, 1, 0.7) or get_close_matches(name, _NUMBER_COLUMNS, 1, 0.85)
        if meant := _SHORT_NAMES.get(name) or "".join(close):
            raise FormatError(f"unknown column {name!r}. Did you mean {meant!r}? If not, rename it.", header_row)
    cells = cells.loc[:, cells.columns.isin(_COLUMNS)]
    if cells.columns.has_duplicates:
        raise FormatError("a column is there twice. Remove one.", header_row)
    return cells, grid.points_may_group


def _with_numbers(cells: pd.DataFrame, points_may_group: bool) -> pd.DataFrame:
    # Degrees never reach a thousand, so either mark in them is a decimal one; it then holds for capacities too.
    degrees = cells.filter(items=["latitude", "longitude"]).stack().astype(str)
    decimal = "," if degrees.str.contains(",").any() else "." if len(degrees) else None
    options = ReadOptions(FileFormat.model_validate({"decimal": decimal, "missing": []}))
    columns, _ = parse_numbers(cells.filter(items=_NUMBER_COLUMNS), options, points_may_group)
    for name, column in columns.items():
        if len(unread := column.unread):
            problem = f"{name} is {unread.iloc[0]!r}, which is no plain number. Write it like 1234.5."
            raise FormatError(problem, unread.index[0])
    return cells.assign(**{name: column.values for name, column in columns.items()})


def _read_entry(entry: dict[str, Any], folder: Path, row: int) -> Site:
    paths = {key: folder / entry[key].replace("\\", "/") for key in ("file", "weather") if key in entry}
    try:
        site = Site.model_validate(entry | paths)
    except ValidationError as error:
        problem = error.errors()[0]
        key, reason = str(problem["loc"][0]), problem["msg"].removeprefix("Value error, ")
        cause = f"{key} is {entry[key]!r} ({reason[0].lower()}{reason[1:]})" if key in entry else f"{key} is missing"
        raise FormatError(f"{cause}. Correct that cell.", row) from None
    if (site.latitude is None) != (site.longitude is None):
        raise FormatError("give both latitude and longitude, or neither.", row)
    return site
