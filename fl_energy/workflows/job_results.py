"""A job's results, from a packed stream into a new folder."""

import gzip
import shutil
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fl_energy.runs.folder_claim import new_folder
from fl_energy.tracking.wandb_logs import offline_logs, point_at_own_folder

_ARRIVING, _WHOLE = ".arriving", ".whole"


def require_room_for_results(out: Path) -> None:
    with new_folder(out, keep_if=_WHOLE):
        pass


@contextmanager
def arriving_in(out: Path) -> Iterator[Path]:
    """Yields a folder whose content becomes that of `out`. A failure leaves `out` free for the next try."""
    with new_folder(out, keep_if=_WHOLE):
        (out / _ARRIVING).mkdir()
        yield out / _ARRIVING
        for entry in list((out / _ARRIVING).iterdir()):
            entry.rename(out / entry.name)
        (out / _ARRIVING).rename(out / _WHOLE)
    (out / _WHOLE).rmdir()
    for record in offline_logs(out):
        point_at_own_folder(record)


def unpack(stream: IO[bytes], folder: Path) -> None:
    """Only files and folders, and only inside `folder`. Python 3.11.2 has no `filter` in tarfile to see to that."""

    def inside(name: str) -> Path:
        if not (path := (folder / name).resolve()).is_relative_to(folder.resolve()):
            raise tarfile.TarError(f"{name!r} lies outside the results")
        return path

    with gzip.GzipFile(fileobj=stream) as plain, tarfile.open(fileobj=plain, mode="r|") as archive:
        for member in archive:
            path = inside(member.name)
            (path if member.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
            if member.islnk():
                shutil.copy(inside(member.linkname), path)
            # Not symbolic links: W&B's lead to logs elsewhere on the head.
            elif member.isfile() and (content := archive.extractfile(member)):
                path.touch(member.mode & 0o777 | 0o600)
                with path.open("wb") as file:
                    shutil.copyfileobj(content, file)
        # The checksum comes last.
        plain.read()
