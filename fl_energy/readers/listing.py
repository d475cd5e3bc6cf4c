"""Which files a table lies in, and whether they have changed."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from fl_energy.readers.formats.archives import NOT_READINGS
from fl_energy.storage import names_another_format

_PARQUET = ".parquet"
# About 20 times as long as it takes to list a file.
_SECONDS_A_FILE = 2e-4


@dataclass(frozen=True)
class Listing:
    files: list[Path]
    # Another one as soon as any file has changed.
    version: str
    expires: float

    @classmethod
    def of(cls, files: list[Path]) -> "Listing":
        states = [(one.st_ino, one.st_ctime_ns, one.st_size) for one in map(Path.stat, files)]
        return cls(files, str(states), time.monotonic() + _SECONDS_A_FILE * len(files))


_latest: dict[tuple[Path, Path], Listing] = {}


def parts_of(folder: Path, afresh: bool) -> Listing:
    """Empty if other tables lie among them. Each site asks, and with thousands of parts must share a look."""
    listed = _latest.get(key := (Path.cwd(), folder))
    if afresh or listed is None or listed.expires <= time.monotonic():
        parts, others = files_within(folder)
        _latest.clear()
        listed = _latest[key] = Listing.of([] if others else parts)
    return listed


def files_within(folder: Path) -> tuple[list[Path], list[Path]]:
    """At any depth: those in Parquet, and those in other formats. Without the notes that writers leave beside them."""
    files: list[Path] = []
    for place, folders, names in os.walk(folder):
        folders[:] = sorted(filter(_counts, folders))
        files += (Path(place, name) for name in sorted(filter(_counts, names)))
    others = [file for file in files if names_another_format(file, [_PARQUET])]
    return [file for file in files if is_parquet(file)], others


def is_parquet(file: Path) -> bool:
    return file.suffix.lower() == _PARQUET


def _counts(name: str) -> bool:
    return not (name.startswith("_") or NOT_READINGS.match(name))
