"""Files that are whole or absent, carry a format version, and run no code when loaded."""

import errno
import hashlib
import json
import os
import re
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from fl_energy.errors import InputError, RunError, broken_file

FORMAT_VERSION = 1
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, safetensors.SafetensorError)
_FORMATS = re.compile(
    r"\.(csv|json|parquet|xls[xmb]?|ods|numbers|tsv|tab|xml|html?|ya?ml|toml|jsonl|ndjson|feather|arrow|ipc|orc|avro|pq"
    r"|parq|h5|hdf5?|nc|mat|np[yz]|pkl|pickle|db|sqlite3?|sql|pdf|png|jpe?g|svg|docx?|md|markdown|(la)?tex|zip|t?gz|bz2"
    r"|xz|zst|7z|tar)"
)

Arrays = dict[str, np.ndarray]


@lru_cache(maxsize=256)
def safe_name(text: str) -> str:
    """A file name for any text. The hash keeps apart names that differ in case or punctuation only."""
    readable = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:40]
    return f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:8]}".lstrip("-")


def readable_name(text: str) -> str:
    """As `safe_name`, for a folder that people look for in a list."""
    readable = re.sub(r"[^A-Za-z0-9=._]+", "-", text).strip("-.")[:150]
    return f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:6]}".lstrip("-")


def names_another_format(path: Path, own_endings: Collection[str]) -> bool:
    """An ending that names no format, such as .txt or a date, fits any."""
    return path.suffix.lower() not in own_endings and bool(_FORMATS.fullmatch(path.suffix.lower()))


@contextmanager
def replacing(path: Path, lasting: bool = True) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is whole, and if it is `lasting`, on disk."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with explaining_a_full_disk(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            if lasting:
                with scratch.open("r+b") as written:
                    os.fsync(written.fileno())
            scratch.replace(path)
    finally:
        with suppress(FileNotFoundError, NotADirectoryError):
            scratch.unlink()


@contextmanager
def explaining_a_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise RunError(f"The disk is full, so {path} was not written. Make room.") from None


def make_durable(path: Path) -> None:
    """After this, not even a power cut brings back the file that `path` replaced."""
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def copy_file(source: Path, target: Path) -> None:
    """If there is one."""
    if source.exists():
        with replacing(target) as scratch:
            scratch.write_bytes(source.read_bytes())


def write_json(path: Path, content: dict[str, Any]) -> None:
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    with explaining_damage(path, *_MALFORMED):
        return _without_version(path, json.loads(path.read_text(encoding="utf-8")))


@dataclass
class Snapshot:
    """Named groups of arrays, and JSON facts about them, stored as one safetensors file."""

    groups: dict[str, Arrays] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)

    def __or__(self, other: "Snapshot") -> "Snapshot":
        return Snapshot(self.groups | other.groups, self.facts | other.facts)

    def nested(self, key: str) -> "Snapshot":
        """So that several can share a file. `part` takes it out again."""
        return Snapshot({f"{key}.{group}": arrays for group, arrays in self.groups.items()}, {key: self.facts})

    def part(self, key: str) -> "Snapshot":
        prefix = f"{key}."
        groups = {name.removeprefix(prefix): arrays for name, arrays in self.groups.items() if name.startswith(prefix)}
        return Snapshot(groups, self.facts[key])

    def as_bytes(self) -> bytes:
        tensors = {
            f"{group}/{name}": np.asarray(array, order="C")
            for group, arrays in self.groups.items()
            for name, array in arrays.items()
        }
        facts = json.dumps({"format_version": FORMAT_VERSION, **self.facts})
        return safetensors.numpy.save(tensors, metadata={"fl_energy": facts})

    def save(self, path: Path) -> None:
        content = self.as_bytes()
        with replacing(path) as scratch:
            scratch.write_bytes(content)

    @classmethod
    def load(cls, path: Path, only_facts: bool = False) -> "Snapshot":
        with explaining_damage(path, *_MALFORMED), safetensors.safe_open(path, framework="np") as stored:
            snapshot = cls(facts=_without_version(path, json.loads(stored.metadata()["fl_energy"])))
            for key in () if only_facts else sorted(stored.keys()):
                group, name = key.split("/", 1)
                snapshot.groups.setdefault(group, {})[name] = stored.get_tensor(key)
        return snapshot


def _without_version(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    version = content.pop("format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this fl_energy reads up to {FORMAT_VERSION}. Upgrade fl_energy."
        )
    return content


@contextmanager
def explaining_damage(path: Path, *signs: type[Exception]) -> Iterator[None]:
    """`signs` are the errors that reading a damaged file of this format raises."""
    try:
        yield
    except FileNotFoundError:
        raise broken_file(path, "is missing") from None
    except signs as error:
        raise broken_file(path, f"is damaged ({str(error).strip()})") from None
