"""What a whole command costs. The machine must be otherwise idle."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass
class Cost:
    seconds: float = 0.0
    # Of the whole machine, because Ray's workers are nobody's children by the end.
    cpu_seconds: float = 0.0
    # Peaks, with shared pages counted once: of all its processes together, and of the command's own.
    gigabytes: float = 0.0
    own_gigabytes: float = 0.0


def cost_of(*words: object, every: float = 2.0, watch: Callable[[float], None] = lambda _: None) -> Cost:
    """Of Python with these arguments. Its memory is looked at `every` so many seconds, and told to `watch`."""
    cost, started, busy = Cost(), time.perf_counter(), _busy_seconds()
    with tempfile.TemporaryFile("w+") as said:
        with psutil.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL, stderr=said) as process:
            while process.poll() is None:
                own, *others = _gigabytes(process) or [0.0]
                cost.gigabytes, cost.own_gigabytes = (
                    max(cost.gigabytes, own + sum(others)),
                    max(cost.own_gigabytes, own),
                )
                watch(own + sum(others))
                with suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=every)
        if process.returncode:
            said.seek(0)
            sys.exit(said.read())
    cost.seconds, cost.cpu_seconds = time.perf_counter() - started, _busy_seconds() - busy
    return cost


def _gigabytes(process: psutil.Process) -> list[float]:
    found = []
    with suppress(psutil.Error):
        for one in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                found.append(one.memory_full_info().pss / 1e9)
    return found


def _busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system
