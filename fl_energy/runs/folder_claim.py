"""Getting a run folder to oneself, without ever overwriting another."""

import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from fl_energy.errors import InputError

_LOCK = ".lock"
# It is there while a command fills a new folder, and stays only if that command is killed.
_CLAIMED = ".claimed"
# All that a run, an update, a study or a job's download writes before it has a record.
_BEFORE_A_RECORD = re.compile(
    r"models|checkpoints|pretrained|frames(-of-weather)?|simulated-data|log|wandb|tensorboard|cells|csv|mlflow\.db"
    r"|study\.db(-journal)?|\.arriving|\.\w+\.partial"
)


def folder_name(name: str) -> str:
    return re.sub(r"[^\w]+", "-", name).strip("-")[:60] or "unnamed"


def default_folder(name: str) -> Path:
    stem = f"{folder_name(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}") for attempt in count(1))
    return next(folder for folder in candidates if not folder.exists())


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    try:
        lock = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another command is writing {folder}. Wait for it, or stop it.") from None
    with lock:
        yield


def require_unused(folder: Path) -> None:
    """What a killed command has left before its record cannot be resumed, and so is no use."""
    ours = (folder / _CLAIMED).is_file()

    def is_left_over(entry: Path) -> bool:
        return ours and bool(_BEFORE_A_RECORD.fullmatch(entry.name)) and not entry.is_symlink()

    if folder.exists() and not (folder.is_dir() and all(map(is_left_over, _content(folder)))):
        raise InputError(
            f"{folder} already exists, and a run never overwrites anything. "
            "Choose another --out, or continue an unfinished run with `fl-energy run --resume`."
        )


@contextmanager
def new_folder(folder: Path, keep_if: str) -> Iterator[None]:
    """Claim a new or unused folder. Until the file `keep_if` is in it, a failure leaves nothing behind."""
    existed = folder.exists()
    require_unused(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}. Choose another --out.") from None
    with sole_writer(folder):
        # Another command may have finished there before the lock was ours.
        require_unused(folder)
        try:
            (folder / _CLAIMED).touch()
            _delete(_content(folder))
            yield
        finally:
            if (folder / keep_if).exists():
                (folder / _CLAIMED).unlink(missing_ok=True)
            else:
                _delete([*_content(folder), folder / _CLAIMED, folder / _LOCK])
                if not existed:
                    folder.rmdir()


def _content(folder: Path) -> list[Path]:
    return [entry for entry in folder.iterdir() if entry.name not in (_LOCK, _CLAIMED)]


def _delete(entries: Iterable[Path]) -> None:
    for entry in entries:
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink(missing_ok=True)
