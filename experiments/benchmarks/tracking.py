"""What tracking adds to the rounds of rounds.py, and what a grid's cell takes beyond its training."""

import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from rounds import FLEETS, experiment_on, timed_run, write_fleet

import fl_energy
from fl_energy.runtime import usable_cpus
from fl_energy.runtime.embedded_ray import embedded_ray
from fl_energy.tracking.trackers import Trackers
from fl_energy.workflows.grids.cell_queue import CellQueue


def compare_rounds(folder: Path, rows: int) -> None:
    """Every other round of one run is tracked, because two runs differ by more than tracking does."""
    log = Trackers.log

    def log_if_even(trackers: Trackers, name: str, step: int, values: dict) -> None:
        if step % 2 == 0:
            log(trackers, name, step, values)

    with mock.patch.object(Trackers, "log", log_if_even):
        seconds = np.diff(timed_run(experiment_on(folder, rows) | {"federation": {"rounds": 61}})[1])
    print(f"  tracking adds {np.median(seconds[::2] / seconds[1::2]) - 1:+.1%} to a round", flush=True)


def time_cells(folder: Path, rows: int) -> None:
    """Between the ends of cells on one core, less their rounds. The first on each core reads the sites."""
    ends, end, cores = [], CellQueue.end, usable_cpus()
    grid = {"grid": {"training.learning_rate": np.linspace(0.001, 0.002, 4 * cores).tolist()}, "out": folder / "grid"}
    with mock.patch.object(CellQueue, "end", lambda *all: (end(*all), ends.append(time.perf_counter()))):
        run = fl_energy.run(experiment_on(folder, rows) | grid, quiet=True)
    whole, training = np.mean(np.subtract(ends[-cores:], ends[1 : cores + 1])) / 3, run.summary()["seconds"]
    training = training[training > 0].median()
    print(f"  a cell: {training:.2f} s of rounds, and {whole - training:.2f} s more", flush=True)


if __name__ == "__main__":
    for sites, rows in FLEETS:
        with tempfile.TemporaryDirectory() as scratch, embedded_ray(usable_cpus()):
            print(f"{sites} sites of {rows} windows")
            write_fleet(Path(scratch) / "data", sites, rows)
            compare_rounds(Path(scratch), rows)
            time_cells(Path(scratch), rows)
