"""Getting a run folder to oneself, without ever overwriting another."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from fl_energy.errors import InputError

_LOCK = ".lock"


def folder_name(name: str) -> str:
    return re.sub(r"[^\w]+", "-", name).strip("-")[:60] or "unnamed"


def default_folder(name: str) -> Path:
    stem = f"{folder_name(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}") for attempt in count(1))
    return next(folder for folder in candidates if not folder.exists())


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another command is writing {folder}. Wait for it, or stop it.") from None
    try:
        yield
    finally:
        lock.release()


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists, and a run never overwrites anything. "
            "Choose another --out, or continue an unfinished run with --resume."
        )


@contextmanager
def new_folder(folder: Path, keep_if: str) -> Iterator[None]:
    """Claim a new or empty folder. Until the file `keep_if` is in it, a failure leaves nothing behind."""
    existed = folder.exists()
    require_unused(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}. Choose another --out.") from None
    with sole_writer(folder):
        try:
            yield
        finally:
            if not (folder / keep_if).exists():
                for entry in folder.iterdir():
                    shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
                if not existed:
                    folder.rmdir()
