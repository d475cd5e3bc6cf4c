"""From a file of any usual form to a table of readings with true instants. docs/reference/files.md lists the forms."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from fl_energy.readers.listing import Listing, is_parquet, parts_of
from fl_energy.readers.long_parquet import LongParquet, as_long
from fl_energy.readers.options import Dialect, ReadOptions
from fl_energy.readers.parsed_file import ParsedFile, parse_file


def open_file(path: Path, options: ReadOptions) -> ParsedFile | LongParquet:
    """Sites often share a file, or their weather, so the last two are kept while they are unchanged."""
    if not path.is_file():
        return parse_file(path, options)
    return open_long(path, options) or _parse_once(_Asked.of(path, Listing.of([path]), options))


def open_long(path: Path, options: ReadOptions, afresh: bool = False) -> LongParquet | None:
    """If it is a large Parquet file with a site column, or a folder with the parts of one."""
    listed = parts_of(path, afresh) if path.is_dir() else Listing.of([path] * (is_parquet(path) and path.is_file()))
    if not listed.files:
        return None
    # Its sites may each have another zone, and must not cost a pass each.
    long = _long_once(_Asked.of(path, listed, replace(options, timezone=None, dialect=Dialect())))
    return long and replace(long, options=options)


@dataclass(frozen=True)
class _Asked:
    path: Path
    # All that the result depends on.
    version: tuple[str, str]
    files: list[Path] = field(compare=False)
    options: ReadOptions = field(compare=False)

    @classmethod
    def of(cls, path: Path, listed: Listing, options: ReadOptions) -> "_Asked":
        return cls(path, (listed.version, str(options)), listed.files, options)


@lru_cache(maxsize=2)
def _parse_once(asked: _Asked) -> ParsedFile:
    return parse_file(asked.path, asked.options)


@lru_cache(maxsize=2)
def _long_once(asked: _Asked) -> LongParquet | None:
    return as_long(asked.path, asked.files, asked.options)
