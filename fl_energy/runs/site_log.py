"""The causes of a client's errors. They may quote readings and paths, so they stay on its disk."""

import re
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from fl_energy.errors import DivergedError, InputError, Refusal, RunError

LOG = "log"

_ENTRY = re.compile(r"\d{8}-\d{6}-[0-9a-f]{8}\.txt")
_KINDS = {InputError: "cannot do this with its files and settings", RunError: "says that the disk is full"}
_DIVERGED = "the loss diverged (it grew beyond bounds). Lower training.learning_rate, or federation.server_rate if set."


def log_and_redact(error: Exception, folder: Path, who: str) -> str:
    """What the server is told. The rest is an entry in `folder`."""
    if isinstance(error, Refusal):
        return str(error)
    explained = [kind for cause, kind in _KINDS.items() if isinstance(error, cause)]
    kind = explained[0] if explained else f"met {type(error).__name__}"
    entry = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:8]}.txt"
    told = f"{who} {kind}. The cause is on its machine, in {LOG}/{entry}."
    # On a full disk, the kind of error is still worth sending.
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        cause = str(error) if explained else "".join(traceback.format_exception(error))
        (folder / entry).write_text(f"{told}\n{cause}", encoding="utf-8", errors="backslashreplace")
    return _DIVERGED if isinstance(error, DivergedError) else told


@contextmanager
def with_causes_from(folder: Path) -> Iterator[None]:
    """Simulated sites share the server's disk, so their errors can be told whole."""
    try:
        yield
    except (InputError, RunError) as error:
        text = str(error)
        for entry in _ENTRY.findall(text):
            with suppress(OSError):
                told, _, cause = (folder / entry).read_text(encoding="utf-8").partition("\n")
                text = text.replace(told, cause)
        raise type(error)(text) from error.__cause__
