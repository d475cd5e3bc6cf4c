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
from fl_energy.tracking.recorder import Recorder

WINDOWS = 256
# With a deadline, a round must survive dropouts, for which the clients deal shares.
VARIANTS: dict[str, dict] = {
    "plain": {},
    "secure": {"federation.secure": True},
    "secure with a deadline": {"federation.secure": True, "federation.deadline": 600},
}


def measure(folder: Path, variant: str, rounds: int) -> tuple[float, str]:
    ends, settings = [], VARIANTS[variant] | {"federation.rounds": rounds, "out": folder / variant}
    with mock.patch.object(Recorder, "on_round", lambda *_: ends.append(time.perf_counter())):
        run = fl_energy.run(experiment_on(folder, WINDOWS), settings, quiet=True)
    result = run.methods["lstm:fedavg"]
    megabytes = (result["bytes_up"] + result["bytes_down"]) / result["rounds"] / 1e6
    seconds = median(later - one for one, later in pairwise(ends))
    return seconds, f"{megabytes:.1f} MB a round, validation nRMSE {result['validation_nrmse']:.6f}"


if __name__ == "__main__":
    for sites in map(int, sys.argv[1:] or (100, 1000)):
        with tempfile.TemporaryDirectory() as scratch:
            write_fleet(Path(scratch) / "data", sites, WINDOWS)
            plain = 0.0
            for variant in VARIANTS:
                seconds, more = measure(Path(scratch), variant, rounds=16 if sites <= 100 else 4)
                plain = plain or seconds
                print(f"{sites} sites, {variant}: {seconds:.2f} s a round, {seconds / plain:.1f} times plain, {more}")
