"""A file's bytes, unpacked and within the limits. The format is told from the content, not the name."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fl_energy.errors import InputError
from fl_energy.readers.formats.archives import table_in
from fl_energy.readers.options import FormatError

MAX_BYTES = 2**30
MAX_CELLS = 100_000_000

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
# New and old workbooks. Any other zip archive is unpacked by `read_bytes`.
WORKBOOK_STARTS = (_ZIP, b"\xd0\xcf\x11\xe0")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise InputError(f"{path}{error}") from None


def read_bytes(path: Path) -> bytes:
    try:
        check_bytes(path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise FormatError(f"{error.strerror}. Check the path.") from None
    try:
        return _unpack(content)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise FormatError(f"the file cannot be unpacked ({error}). Export or download it again.") from None


def check_bytes(count: int) -> None:
    if count > MAX_BYTES:
        raise FormatError(f"the file holds over {MAX_BYTES // 2**20:,} MiB, the limit. Keep fewer columns or rows.")


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise FormatError(
            f"{rows:,} rows of {columns:,} columns are over the limit of {MAX_CELLS:,} cells. "
            "Keep fewer columns or rows."
        )


def _unpack(content: bytes) -> bytes:
    for magic, opener in _PACKED.items():
        if content.startswith(magic):
            with opener(io.BytesIO(content)) as stream:  # type: ignore[operator]
                unpacked = io.BytesIO()
                while block := stream.read(2**24):
                    unpacked.write(block)
                    check_bytes(unpacked.tell())
                return unpacked.getvalue()
    if not content.startswith(_ZIP):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [one for one in archive.infolist() if not one.is_dir() and "__MACOSX" not in one.filename]
        check_bytes(sum(member.file_size for member in members))
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            return content
        return archive.read(table_in(archive, members))
