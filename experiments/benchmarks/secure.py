"""Seconds per FedAvg round with secure sums and without: python experiments/benchmarks/secure.py [SITES...]"""

import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from statistics import median
from unittest import mock

from rounds import experiment_on, write_fleet

import fl_energy
from fl_energy.runs.recorder import Recorder

WINDOWS = 256


def measure(folder: Path, secure: bool) -> str:
    ends, settings = [], {"federation.secure": secure, "out": folder / f"secure-{secure}"}
    with mock.patch.object(Recorder, "on_round", lambda *_: ends.append(time.perf_counter())):
        run = fl_energy.run(experiment_on(folder, WINDOWS), settings, quiet=True)
    result = run.methods["lstm:fedavg"]
    return (
        f"{median(later - one for one, later in pairwise(ends)):.2f} s a round, "
        f"{(result['bytes_up'] + result['bytes_down']) / 1e6:.0f} MB, validation nRMSE {result['validation_nrmse']:.6f}"
    )


if __name__ == "__main__":
    for sites in map(int, sys.argv[1:] or (100, 1000)):
        with tempfile.TemporaryDirectory() as scratch:
            write_fleet(Path(scratch) / "data", sites, WINDOWS)
            for secure in (False, True):
                print(f"{sites} sites, {'secure' if secure else 'plain'}: {measure(Path(scratch), secure)}", flush=True)
