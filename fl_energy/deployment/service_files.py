"""The folder of a hub or a node, and the systemd unit that keeps it running."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from fl_energy.errors import InputError
from fl_energy.storage import write_text


def make_private_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o700)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}. Choose another folder.") from None


@contextmanager
def sole_server(folder: Path) -> Iterator[None]:
    try:
        lock = FileLock(folder / ".serving").acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is being served already.") from None
    with lock:
        yield


def write_unit(folder: Path, command: str) -> Path:
    """`command` is coordinator or node."""
    words = " ".join(map(_quoted, [sys.executable, "-m", "fl_energy", command, "serve", str(folder)]))
    lines = [
        "[Unit]",
        f"Description=fl-energy {command}",
        "After=network.target",
        "StartLimitIntervalSec=0",
        "",
        "[Service]",
        f"User={_user()}",
        f"ExecStart={words}",
        "Restart=always",
        "RestartSec=5",
        "NoNewPrivileges=true",
        "",
        "[Install]",
        "WantedBy=multi-user.target",
    ]
    write_text(file := folder / f"fl-energy-{command}.service", "\n".join(lines) + "\n")
    return file


def _quoted(word: str) -> str:
    """systemd expands % and $ even within quotes."""
    for special, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("\r", "\\r"), ("%", "%%"), ("$", "$$")):
        word = word.replace(special, escaped)
    return f'"{word}"'


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())
