"""A hub in a process of its own, with nodes in this one. They call it over TLS, and take turns to answer."""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import yaml

import fl_energy
from fl_energy.deployment.node_service import Node
from fl_energy.runs.site_home import SiteHome
from tests.processes import environment, free_port, stop, wait_until

FIRST_DAY = pd.Timestamp("2023-03-01")
SETTINGS = {
    "data": {"target": "load", "kind": "load", "timezone": "UTC", "stamps": "start"},
    "issue": "10:00",
    "deliver": "tomorrow",
    "quantiles": [0.1, 0.5, 0.9],
    "methods": ["ffnn:local", "ffnn:finetune", "ensemble"],
    "federation": {"rounds": 3, "finetune_epochs": 1},
    "tracking": {"mode": "disabled"},
}
# The home is a variable of the process.
_TURN = threading.Lock()


def day(number, time="10:00"):
    return f"{FIRST_DAY + pd.Timedelta(days=number):%Y-%m-%d} {time}"


def write_home(file, until, since=0):
    """Made-up hourly load, as it stands at 10:00 on that day. A later file continues an earlier one."""
    rng, times = np.random.default_rng(list(file.stem.encode())), pd.date_range(FIRST_DAY, periods=24 * 90, freq="h")
    shape = 1 + rng.uniform(0.3, 0.8) * np.sin((times.hour.to_numpy() - rng.integers(24)) / 24 * 2 * np.pi)
    load = shape * np.repeat(rng.uniform(0.8, 1.2, 90), 24) * rng.uniform(0.8, 1.2, len(times))
    file.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"time": times, "load": load.round(4)})[24 * since : 24 * until + 10].to_csv(file, index=False)
    return file


class NodeInAThread(Node):
    def __init__(self, home):
        super().__init__(SiteHome(home), quiet=True)
        self.stopped = threading.Event()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while not self.stopped.is_set():
            self.take_a_turn()

    def answer(self, message, header):
        with _TURN, mock.patch.dict(os.environ, FL_ENERGY_HOME=str(self._home.root)):
            return super().answer(message, header)

    def close(self):
        self.stopped.set()
        super().close()


class Federation:
    def __init__(self, folder):
        self.folder, self.hub, self.port, self.nodes = folder, folder / "hub", free_port(), {}
        # All sites' files, for the simulation.
        self.data = folder / "data"
        fl_energy.init_coordinator(self.hub, "127.0.0.1", self.port, quiet=True)
        self.start()

    def start(self):
        (self.hub / "control.json").unlink(missing_ok=True)
        self.process = subprocess.Popen(
            [sys.executable, "-m", "fl_energy", "coordinator", "serve", self.hub],
            env=environment(),
            stdout=subprocess.DEVNULL,
        )
        wait_until((self.hub / "control.json").exists)

    def kill(self):
        stop(self.process)

    def home(self, name):
        return self.folder / "homes" / name

    def add(self, name, data=None, admitted=True, **options):
        key = fl_energy.init_node(
            self.home(name), self.hub / "invitation.json", data or self.data / f"{name}.csv", quiet=True, **options
        )
        if admitted:
            fl_energy.admit(self.hub, key)
        self.switch_on(name, wait=admitted)

    def switch_on(self, name, wait=True):
        node = self.nodes[name] = NodeInAThread(self.home(name))
        wait_until(lambda: node._cause is None or not wait)

    def switch_off(self, name):
        self.nodes.pop(name).close()

    def allow(self, name, **rules):
        file = self.home(name) / "policy.yaml"
        file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | rules))

    def advance(self, until, names=None):
        for name in names or [file.stem for file in self.data.glob("*.csv")]:
            write_home(self.data / f"{name}.csv", until)

    def data_of(self, *names):
        """A folder with these sites' files as they are now."""
        folder = self.folder / f"data-{len(list(self.folder.glob('data-*')))}"
        folder.mkdir()
        for name in names:
            shutil.copy(self.data / f"{name}.csv", folder)
        return folder

    def run(self, name, **overrides):
        return fl_energy.run(SETTINGS, {"out": self.folder / name} | overrides, federation=self.hub, quiet=True)

    def simulate(self, name, data=None, **overrides):
        overrides |= {"out": self.folder / name, "runtime": "inline"}
        return fl_energy.run(SETTINGS, overrides, data=data or self.data, quiet=True)


@contextmanager
def federation(folder, names=(), until=40):
    made = Federation(folder)
    try:
        for name in names:
            made.add(name, write_home(made.data / f"{name}.csv", until))
        yield made
    finally:
        for name in list(made.nodes):
            made.switch_off(name)
        made.kill()
