"""From a file of any usual form to a table of readings with true instants. docs/reference/files.md lists the forms."""

from functools import lru_cache
from pathlib import Path

from fl_energy.config.data_settings import FileFormat
from fl_energy.readers.options import Dialect, ReadOptions
from fl_energy.readers.parsed_file import ParsedFile, parse_file


def open_file(path: Path, options: ReadOptions) -> ParsedFile:
    """Sites often share a file, or their weather, so the last two are kept while they are unchanged."""
    if not path.is_file():
        return parse_file(path, options)
    status = path.stat()
    version = (status.st_ino, status.st_ctime_ns, status.st_size)
    return _parse_once(
        path,
        version,
        options.format.model_dump_json(),
        options.timezone,
        options.dialect,
        options.weather,
        options.is_long,
    )


@lru_cache(maxsize=2)
def _parse_once(
    path: Path,
    version: tuple[int, ...],
    settings: str,
    timezone: str | None,
    dialect: Dialect,
    weather: bool,
    is_long: bool,
) -> ParsedFile:
    return parse_file(
        path, ReadOptions(FileFormat.model_validate_json(settings), timezone, dialect, weather, is_long=is_long)
    )
