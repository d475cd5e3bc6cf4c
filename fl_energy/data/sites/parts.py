"""A site's readings from one file or several."""

import re
from dataclasses import replace
from pathlib import Path

from fl_energy.data.sites.catalog import CATALOG, Site, is_catalog
from fl_energy.errors import InputError
from fl_energy.readers import open_file, open_long
from fl_energy.readers.formats.archives import NOT_READINGS
from fl_energy.readers.joining import in_sequence
from fl_energy.readers.options import Dialect, ReadOptions
from fl_energy.readers.table import Table

_DATA_SUFFIX = re.compile(
    r"(?:\.(?:csv|tsv|txt|dat|xlsx|xlsm|xls|ods|parquet|jsonl?|xml|kml|nem12))?(?:\.(?:gz|bz2|xz|zip|kmz))?$",
    re.IGNORECASE,
)
_IF_APART = f"If they are different sites, list each in {CATALOG} under a name of its own."


def site_name(file: Path) -> str:
    return _DATA_SUFFIX.sub("", file.name) or file.name


def is_data_file(file: Path) -> bool:
    name = site_name(file)
    return name != file.name and not NOT_READINGS.match(name) and not is_catalog(file) and file.is_file()


def files_of(site: Site) -> list[Path]:
    """Folders and patterns are looked into only now, on the machine that holds them."""
    files = []
    for entry in site.parts or [site.file]:
        if entry.is_dir():
            found = [
                one for one in entry.rglob("*") if not any(map(NOT_READINGS.match, one.relative_to(entry).parts[:-1]))
            ]
        elif (folder := _before_pattern(entry)) and not entry.exists():
            found = list(folder.glob(str(entry.relative_to(folder))))
        else:
            files.append(entry)
            continue
        weather = site.weather and site.weather.resolve()
        found = sorted(one for one in found if is_data_file(one) and one.resolve() != weather)
        found = [one for one in found if site_name(one).lower() != "weather"]
        # Reading the entry itself then says that there is nothing.
        files += found or [entry]
    return list(dict.fromkeys(files))


def has_files(site: Site) -> bool:
    return any(file.is_file() for file in files_of(site))


def read_parts(site: Site, options: ReadOptions) -> Table:
    try:
        return _as_one_table(site, options)
    except InputError as error:
        if site.file.is_dir() and (partition := next(filter(Path.is_dir, site.file.rglob("*=*")), None)):
            advice = (
                f"Folder names such as {partition.name!r} are not read, so a date or register must be a column too."
            )
            error.args = (f"{error} {advice}",)
        raise


def _as_one_table(site: Site, options: ReadOptions) -> Table:
    if not site.parts and (long := open_long(site.file, options)):
        return long.table(site.name)
    files = files_of(site)
    if len(files) == 1:
        return _read(files[0], site, options)
    tables, undecided = [], []
    for file in files:
        try:
            tables.append(_read(file, site, options))
        except InputError:
            undecided.append(file)
    # One day's file may not show whether the day or the month comes first, but its neighbours do.
    dialect = _shared_dialect(tables, options.dialect)
    tables += [_read(file, site, replace(options, dialect=dialect)) for file in undecided]
    return replace(in_sequence(tables, options, _IF_APART), path=site.file, dialect=dialect)


def _read(file: Path, site: Site, options: ReadOptions) -> Table:
    if not file.is_file() and (file.is_dir() or _before_pattern(file)):
        raise InputError(f"{file} has no files of readings. Check the path.")
    return open_file(file, options).table(site.name)


def _shared_dialect(tables: list[Table], earlier: Dialect) -> Dialect:
    orders = {table.dialect.date_order for table in tables if table.dialect.date_order}
    decimals = {table.dialect.decimal for table in tables if table.dialect.decimal}
    return Dialect(
        orders.pop() if len(orders) == 1 else earlier.date_order,
        decimals.pop() if len(decimals) == 1 else earlier.decimal,
    )


def _before_pattern(path: Path) -> Path | None:
    """The folder in which a path with `*` or `?` starts to match."""
    at = next((at for at, part in enumerate(path.parts) if "*" in part or "?" in part), None)
    return None if at is None else Path(*path.parts[:at])
