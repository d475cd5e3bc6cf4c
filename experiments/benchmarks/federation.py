"""Seconds per FedAvg round between a coordinator and two nodes, over TLS on loopback, and a node's memory.

python -m experiments.benchmarks.federation
"""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import pandas as pd
import psutil

import fl_energy
from tests.fleet import quick_experiment, quick_run, write_fleet
from tests.processes import free_port, stop

SITES = ("alder", "birch")
SETTINGS = {"data__kind": "load", "federation__rounds": 6}
LONGEST_ROUND = 3


def measure(folder: Path, stack: ExitStack) -> None:
    def serve(command: str, home: Path) -> subprocess.Popen[bytes]:
        process = subprocess.Popen([sys.executable, "-m", "fl_energy", command, "serve", home])
        stack.callback(stop, process)
        return process

    data, hub, nodes = write_fleet(folder / "data", names=SITES), folder / "hub", []
    invitation = fl_energy.init_coordinator(hub, "127.0.0.1", free_port(), quiet=True)
    serve("coordinator", hub)
    for number, name in enumerate(SITES):
        fl_energy.admit(hub, fl_energy.init_node(folder / name, invitation, data / f"site{number}.csv", quiet=True))
        nodes.append(serve("node", folder / name))
    experiment = quick_experiment(None, out=folder / "run", runtime="ray", **SETTINGS)
    run = fl_energy.run(experiment, federation=hub, quiet=True)
    seconds = list(run.history["seconds"])[1:]
    print(f"A round: {median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})")
    print(f"A node: {max(psutil.Process(one.pid).memory_info().rss for one in nodes) / 1e6:.0f} MB resident")
    simulated = quick_run(data, folder / "ray", runtime="ray", **SETTINGS)
    pd.testing.assert_series_equal(run.site_metrics["mse"], simulated.site_metrics["mse"], check_exact=True)
    print("Its scores equal those on Ray.")
    if median(seconds) > LONGEST_ROUND:
        sys.exit(f"A round should take at most {LONGEST_ROUND} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as processes:
        measure(Path(scratch), processes)
