"""Simulated time: how long each client's device would take, with no waiting for it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np

from fl_energy.errors import InputError
from fl_energy.runs.record import SiteRecord
from fl_energy.seeding import derive_seed
from fl_energy.training.task import Task

_BYTES_A_MEGABIT = 125_000


@dataclass(frozen=True)
class Device:
    # Windows and bytes a second.
    speed: float
    bandwidth: float
    # The share of the time.
    away: float
    # That an epoch goes through.
    windows: int


@dataclass
class Clock:
    task: Task
    # By client.
    devices: dict[str, Device]
    # Whether the clients are real ones, whose real deadline holds too.
    is_remote: bool
    now: float = 0.0
    _fork: float = 0.0

    @classmethod
    def of(cls, task: Task, sites: Mapping[str, SiteRecord]) -> Self | None:
        """None if neither the settings nor sites.csv describe any device."""
        settings, by_client = task.method.devices, dict[str, list[SiteRecord]]()
        if not (settings.on or any(site.device for site in sites.values())):
            return None
        for site in sites.values():
            by_client.setdefault(site.client, []).append(site)
        names, devices = sorted(by_client), {}

        def drawn(what: str, middle: float | None, spread: float) -> np.ndarray:
            """Evenly spaced on a log scale, so that every seed has the same slowest and fastest."""
            factors = spread ** np.linspace(-0.5, 0.5, len(names)) if len(names) > 1 else np.ones(1)
            return (middle or math.inf) * np.random.default_rng(derive_seed(task.seed, what)).permutation(factors)

        speeds = drawn("speed", settings.speed, settings.speed_spread)
        bandwidths = drawn("bandwidth", settings.bandwidth, settings.bandwidth_spread)
        for name, speed, bandwidth in zip(names, speeds, bandwidths, strict=True):
            stated = {key: value for site in by_client[name] for key, value in site.device.items()}
            if any(site.device.items() - stated.items() for site in by_client[name]):
                raise InputError(f"Client {name!r} is one device, and sites.csv describes it in two ways. Keep one.")
            windows = sum(site.windows["train"] for site in by_client[name])
            devices[name] = Device(
                stated.get("speed", float(speed)),
                stated.get("bandwidth", float(bandwidth)) * _BYTES_A_MEGABIT,
                stated.get("away", settings.away),
                min(windows, task.method.training.windows or windows),
            )
        return cls(task, devices, any(site.remote for site in sites.values()))

    def seconds_for(self, client: str, message_type: str, size: int) -> float:
        """From now until its reply has come. `size` is the bytes both ways."""
        device = self.devices[client]
        work = self._epochs_of(message_type) * device.windows / device.speed
        return self._until_present(client) + size / device.bandwidth + work

    @contextmanager
    def alongside(self, first: bool) -> Iterator[None]:
        """For work that all begins with the `first`, as that of clusters does."""
        ended, self._fork = self.now, self.now if first else self._fork
        self.now = self._fork
        yield
        self.now = max(self.now, ended)

    def train_at_server(self, windows: int) -> None:
        self.now += windows / max(device.speed for device in self.devices.values())

    def _epochs_of(self, message_type: str) -> float:
        method = self.task.method
        local, search = method.federation.local_epochs, method.clustering
        by_type = {
            "train": local,
            "train.buffered": local,
            "train.ditto": local * (1 + len(method.federation.ditto_lambda)),
            "train.synthesise": method.one_shot.teacher_epochs,
            "train.tune": search.searches * search.trials * search.epochs,
        }
        return by_type.get(message_type, message_type.startswith("train") and not message_type.startswith("train.keep"))

    def _until_present(self, client: str) -> float:
        share, span = self.devices[client].away, self.task.method.devices.away_for

        def is_away(period: int) -> bool:
            return (
                bool(share)
                and np.random.default_rng(derive_seed(self.task.seed, client, "away", period)).random() < share
            )

        return max(next(one for one in count(int(self.now // span)) if not is_away(one)) * span - self.now, 0)
