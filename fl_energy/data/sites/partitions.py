"""The sites of a Parquet dataset: a folder of parts, as Spark, DuckDB or pandas write it."""

from pathlib import Path
from urllib.parse import unquote

from fl_energy.data.sites.catalog import Site
from fl_energy.errors import InputError
from fl_energy.readers import open_long
from fl_energy.readers.long_parquet import parquet_files, site_keys
from fl_energy.readers.options import ReadOptions

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def sites_in_partitions(folder: Path, options: ReadOptions) -> list[Site]:
    """By folders such as `meter=17`, or else by a column. None if it is no such dataset."""
    files = [file.relative_to(folder) for file in parquet_files(folder)]
    keys = [part.partition("=")[0] for part in files[0].parent.parts if "=" in part] if files else []
    if not (key := next(iter(site_keys(keys, options)), None)):
        return [Site(site=name, file=folder) for name in long.sites] if (long := open_long(folder, options)) else []
    homes: dict[str, dict[Path, None]] = {}
    for file in files:
        home = next((one for one in file.parents if one.name.startswith(f"{key}=")), None)
        if home is None or (name := unquote(home.name.partition("=")[2]).strip()) in ("", _NO_VALUE):
            raise InputError(f"{folder / file} has no value of {key!r} in its path, so it belongs nowhere. Move it.")
        homes.setdefault(name, {})[folder / home] = None
    return [Site(site=name, file=next(iter(own)), parts=tuple(own) * (len(own) > 1)) for name, own in homes.items()]
