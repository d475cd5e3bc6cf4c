"""W&B's offline records, which name their artifacts' files by absolute paths. The format is LevelDB's log."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fl_energy.storage import replacing

_START = b":W&B\xe1\xbe\x00"
_BLOCK = 32768
# A chunk's checksum, length and kind.
_HEAD = struct.Struct("<IHB")
_WHOLE, _FIRST, _MIDDLE, _LAST = 1, 2, 3, 4


def offline_logs(folder: Path) -> list[Path]:
    """With those of its seeds, or of a study's winners."""
    return sorted(folder.glob("**/wandb/offline-run-*/*.wandb"))


def synced_mark(log: Path) -> Path:
    return log.with_suffix(".wandb.synced")


def has_ended(log: Path) -> bool:
    return any(record.HasField("exit") for record in _records(log))


def point_at_own_folder(log: Path, seen_from: Path | None = None) -> list[str]:
    """Make a record name its artifacts' files where they now lie, by paths that are absolute or `seen_from` a folder.

    Returns the files that are gone.
    """
    root, records, gone, changed = log.absolute().parents[2], _records(log), [], False
    for record in records:
        for entry in record.artifact.manifest.contents:
            parts = entry.local_path.replace("\\", "/").split("/")
            tails = (root.joinpath(*parts[start:]) for start in range(len(parts)) if ".." not in parts[start:])
            found = next(filter(Path.is_file, tails), None)
            if found is None:
                gone.append(entry.path)
            elif (path := str(found.relative_to(seen_from) if seen_from else found)) != entry.local_path:
                entry.local_path, changed = path, True
    if changed:
        with replacing(log) as scratch:
            scratch.write_bytes(_framed(record.SerializeToString() for record in records))
    return gone


def _records(log: Path) -> list[Any]:
    from wandb.proto.wandb_internal_pb2 import Record  # type: ignore[attr-defined]

    return [Record.FromString(raw) for raw in _unframed(log.read_bytes())]


def _unframed(content: bytes) -> Iterator[bytes]:
    """Nothing of a record that is damaged, cut short or of another version, which is then left as it is."""
    position, pending, records = len(_START), b"", []
    if not content.startswith(_START):
        return
    while position + _HEAD.size <= len(content):
        if (room := _BLOCK - position % _BLOCK) < _HEAD.size:
            position += room
            continue
        checksum, length, kind = _HEAD.unpack_from(content, position)
        chunk = content[position + _HEAD.size : position + _HEAD.size + length]
        if checksum != zlib.crc32(bytes([kind]) + chunk):
            return
        position, pending = position + _HEAD.size + length, pending + chunk
        if kind in (_WHOLE, _LAST):
            records.append(pending)
            pending = b""
    yield from records


def _framed(records: Iterable[bytes]) -> bytes:
    content = bytearray(_START)
    for rest in records:
        first = True
        while first or rest:
            if (room := _BLOCK - len(content) % _BLOCK) < _HEAD.size:
                content += bytes(room)
                continue
            chunk, rest = rest[: room - _HEAD.size], rest[room - _HEAD.size :]
            kind = (_FIRST if first else _MIDDLE) if rest else (_WHOLE if first else _LAST)
            content += _HEAD.pack(zlib.crc32(bytes([kind]) + chunk), len(chunk), kind) + chunk
            first = False
    return bytes(content)
