"""How many threads the next batch of trees gets. The trees come out the same with any number."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psutil

# The system counts idle time in hundredths of a second, and quicker batches gain little from threads.
_SHORTEST_SECONDS = 0.04
# How much of a core other work may take, for it still to count as free.
_NOISE = 0.3


@dataclass(frozen=True)
class Clocks:
    wall: float
    # Processor seconds of this process, and of idling on the cores that it may use.
    own: float
    idle: float


def usable_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def read_clocks() -> Clocks:
    usable = set(usable_cores())
    idle = sum(times.idle for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in usable)
    return Clocks(time.perf_counter(), time.process_time(), idle)


class SpareCores:
    """OpenMP's threads spin while they wait for each other, so one more than there are free cores costs dearly.

    The first batch gets one thread, and each later one the cores that no other process used during the one before.
    """

    def __init__(self, most: int | None) -> None:
        """None allows every core."""
        self._most = most or min(len(usable_cores()), psutil.cpu_count(logical=False) or 1)
        self._threads, self._seconds_alone = 1, 0.0

    @contextmanager
    def batch(self) -> Iterator[int]:
        if self._most == 1:
            yield 1
            return
        before = read_clocks()
        yield self._threads
        after = read_clocks()
        seconds = after.wall - before.wall
        if self._threads == 1:
            self._seconds_alone = seconds
        elif seconds > self._seconds_alone:
            # Cores that look free are not: a container's quota, or another trial that reached for them too.
            self._most = self._threads // 2
        if self._seconds_alone >= _SHORTEST_SECONDS:
            free = (after.own - before.own + after.idle - before.idle) / seconds
            self._threads = max(min(int(free + _NOISE), self._most), 1)
