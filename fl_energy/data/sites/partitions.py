"""The sites of a Parquet dataset: a folder of parts, as Spark, DuckDB or pandas write it."""

from pathlib import Path
from urllib.parse import unquote

from fl_energy.data.sites.catalog import Site
from fl_energy.errors import InputError
from fl_energy.readers import open_long
from fl_energy.readers.listing import files_within
from fl_energy.readers.long_parquet import as_long, site_keys
from fl_energy.readers.options import ReadOptions
from fl_energy.readers.vocabulary import HOUR, MONTH, TIME, YEAR, words_of

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_PERIODS = YEAR | MONTH | TIME | HOUR | {"week", "quarter", "dt"}


def sites_in_partitions(folder: Path, options: ReadOptions) -> list[Site]:
    """By folders such as `meter=17`, or else by a column. None if it is no such dataset."""
    parts, others = files_within(folder)
    if len(parts) <= len(others):
        return []
    keys = [name.partition("=")[0] for name in parts[0].relative_to(folder).parent.parts if "=" in name]
    if key := next(iter(site_keys(keys, options)), None):
        return _by_folders(folder, parts, key)
    if others and as_long(folder, parts[:2], options):
        raise InputError(f"{others[0]} lies among the parts of a Parquet table. Move it out of {folder}.")
    if long := open_long(folder, options, afresh=True):
        return [Site(site=name, file=folder) for name in long.sites]
    are_periods = keys and all(words_of(key) & _PERIODS for key in keys)
    return [Site(site=folder.resolve().name, file=folder)] if are_periods else []


def _by_folders(folder: Path, parts: list[Path], key: str) -> list[Site]:
    homes: dict[str, dict[Path, None]] = {}
    for file in (part.relative_to(folder) for part in parts):
        home = next((one for one in file.parents if one.name.startswith(f"{key}=")), None)
        if home is None or (name := unquote(home.name.partition("=")[2]).strip()) in ("", _NO_VALUE):
            raise InputError(f"{folder / file} has no value of {key!r} in its path, so it belongs nowhere. Move it.")
        homes.setdefault(name, {})[folder / home] = None
    return [Site(site=name, file=next(iter(own)), parts=tuple(own) * (len(own) > 1)) for name, own in homes.items()]
