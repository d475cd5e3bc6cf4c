"""`flower-supernode`, but one that looks for the next message at once while a run is going on."""

import os
import time

from fl_energy.runtime.flower_internals import run_supernode
from fl_energy.runtime.superlink import pause_after


class Pauses:
    def __init__(self) -> None:
        self._last_busy = float("-inf")

    def for_message(self) -> None:
        time.sleep(pause_after(time.monotonic() - self._last_busy))

    def for_reply(self) -> None:
        time.sleep(pause_after(0))
        self._last_busy = time.monotonic()


if __name__ == "__main__":
    os.environ.setdefault("FLWR_SUPEREXEC_TASK_POLL_INTERVAL", "0.2")
    pauses = Pauses()
    run_supernode(pauses.for_message, pauses.for_reply)
