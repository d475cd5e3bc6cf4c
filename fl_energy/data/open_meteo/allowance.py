"""The free tier's limits. Each place in a request is one call."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fl_energy.errors import RunError
from fl_energy.storage import write_text

# By the seconds in which they are counted.
LIMITS = {60: 600, 3600: 5000, 86400: 10_000}
_DAY = max(LIMITS)


class Allowance:
    """The calls of the last day are noted in a file, so that a command that is started again counts on."""

    def __init__(self, file: Path, wait: Callable[[float, str], None]) -> None:
        self._file, self._wait = file, wait
        self._calls: list[tuple[float, int]] = []
        now = time.time()
        for line in file.read_text(errors="replace").splitlines() if file.exists() else []:
            with suppress(ValueError):
                moment, count = line.split()
                self._calls += [(min(float(moment), now), int(count))] * (float(moment) > now - _DAY)
        if file.exists():
            write_text(file, "".join(f"{moment} {count}\n" for moment, count in self._calls))

    def spend(self, calls: int) -> None:
        """Waits for the minute's and the hour's, but not for the day's."""
        if self._seconds_until_room(calls, _DAY):
            raise RunError(f"The free tier's {LIMITS[_DAY]:,} calls of a day are used up.")
        if seconds := max(self._seconds_until_room(calls, span) for span in LIMITS):
            self._wait(seconds, "the free tier's limit")
        self._calls.append((time.time(), calls))
        with self._file.open("a") as notes:
            notes.write(f"{self._calls[-1][0]} {calls}\n")

    def _seconds_until_room(self, calls: int, span: int) -> float:
        for moment, count in reversed(self._calls):
            if (calls := calls + count) > LIMITS[span]:
                # With a second to spare, as the service counts a call when it arrives.
                return max(moment + span + 1 - time.time(), 0)
        return 0
