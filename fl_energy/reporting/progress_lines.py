"""Progress where there is no terminal, as in a job's log: a line every few seconds."""

import math
import re
import threading
from collections.abc import Callable
from typing import Self

from fl_energy.reporting import formats

_SECONDS_BETWEEN_LINES = 5.0
_MARK = "Progress: "


class Heartbeat:
    """It goes on through a long round, so that a log which is silent means a process that is gone."""

    def __init__(self, say: Callable[[str], None], state: Callable[[], str]) -> None:
        self._say, self._state, self._ended = say, state, threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        self._thread.join()

    def _beat(self) -> None:
        while not self._ended.wait(_SECONDS_BETWEEN_LINES):
            self._say(_MARK + " ".join(self._state().splitlines()))


def round_in_words(name: str, number: int, planned: int | None, validation_loss: float) -> str:
    loss = "" if math.isnan(validation_loss) else f", validation loss {validation_loss:.5f}"
    return f"{name}, round {number}{f' of {planned}' if planned else ''}{loss}"


def time_left(seconds: float) -> str:
    return f"about {formats.duration(seconds) if seconds >= 600 else f'{math.ceil(seconds)} s'} left"


def latest_progress(log: str) -> str | None:
    return next(reversed(re.findall(f"^{_MARK}(.*)", log, re.MULTILINE)), None)
