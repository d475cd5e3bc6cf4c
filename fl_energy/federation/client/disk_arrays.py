"""A large fleet's arrays, moved to files that are mapped into memory. The system keeps in memory what fits."""

import io
import mmap
import pickle
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from fl_energy.storage import explaining_a_full_disk

T = TypeVar("T")

_FILE_BYTES = 2**26
_SMALLEST_BYTES = 2**12
_ALIGNMENT = 64


class _File:
    """It has no name, and is gone with the last array in it."""

    def __init__(self, folder: Path, size: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._stream = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._stream.truncate(size)
        self.map, self.free = mmap.mmap(self._stream.fileno(), size), size
        weakref.finalize(self, self._stream.close)
        _maps.add(self.map)

    def add(self, array: np.ndarray) -> np.ndarray:
        start, self.free = len(self.map) - self.free, self.free - array.nbytes - -array.nbytes % _ALIGNMENT
        # Not through the map, where a full disk would kill the process.
        self._stream.seek(start)
        self._stream.write(array.tobytes())
        self._stream.flush()
        return np.ndarray(array.shape, array.dtype, self.map, start)


_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_latest = threading.local()


def on_disk(value: T, folder: Path) -> T:
    """An equal one, whose large arrays lie in that folder."""
    parts: dict[int, tuple[Any, Any]] = {}

    class Taker(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            # Settings are shared among sites, and stay so.
            if not isinstance(part, np.ndarray | BaseModel):
                return None
            if id(part) not in parts:
                parts[id(part)] = part, _mapped(part, folder) if isinstance(part, np.ndarray) else part
            return id(part)

    class Giver(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return parts[key][1]

    with explaining_a_full_disk(folder):
        Taker(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    copy: T = Giver(io.BytesIO(stream.getvalue())).load()
    # The two classes are freed only by the collector, and would hold the originals until then.
    parts.clear()
    return copy


def release_pages() -> None:
    """What was read no longer counts as this process's memory. Nothing is lost."""
    for one in list(_maps) if hasattr(mmap, "MADV_DONTNEED") else ():
        one.madvise(mmap.MADV_DONTNEED)


def _mapped(array: np.ndarray, folder: Path) -> np.ndarray:
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if array.nbytes < _SMALLEST_BYTES or array.dtype.hasobject or isinstance(owner, mmap.mmap):
        return array
    if not hasattr(_latest, "file") or _latest.file.free < array.nbytes:
        _latest.file = _File(folder, max(_FILE_BYTES, array.nbytes))
    return _latest.file.add(array)
