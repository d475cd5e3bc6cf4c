"""Seconds per FedAvg round, against other ways to do the same work.

python experiments/benchmarks/rounds.py [the Python of an environment with pfl-research]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np
import pandas as pd
import torch
import workload

import fl_energy
from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.discovery import find_sites
from fl_energy.data.windows.prepared import prepare_site
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, load_weights
from fl_energy.runtime import usable_cpus
from fl_energy.tracking.recorder import Recorder

HERE = Path(__file__).parent
FLEETS = ((7, 8760), (100, 256))
# Contenders shuffle differently. A final loss further from ours than this means that the work was not the same.
LOSS_TOLERANCE = 0.1


def write_fleet(folder: Path, sites: int, rows: int) -> None:
    folder.mkdir()
    times = pd.date_range("2021-01-01", periods=rows * 5 // 4 + workload.WINDOW, freq="h")
    for site in range(sites):
        weather = np.random.default_rng(site).random((len(times), 4))
        power = 2 + np.sin(2 * np.pi * times.hour.to_numpy() / 24) + np.roll(weather[:, 0], 1) + 0.3 * weather[:, 1]
        table = pd.DataFrame(weather, times, list("abcd")).assign(power=power)
        table.to_csv(folder / f"{site:04}.csv", index_label="time")


def experiment_on(folder: Path, rows: int) -> dict:
    return {
        "data": {"path": folder / "data", "target": "power"},
        "features": {"calendar": ["hour"]},
        "split": {"train": f"{rows + workload.WINDOW}h", "validation": f"{rows // 8}h"},
        "window": workload.WINDOW,
        "methods": ["lstm:fedavg"],
        "models": {"lstm": {"units": workload.UNITS, "dense": workload.DENSE}},
        "training": {"batch_size": workload.BATCH, "learning_rate": workload.RATE, "rate_decay": 1},
        "federation": {"rounds": workload.ROUNDS},
        "out": folder / "run",
    }


def timed_run(experiment: dict) -> tuple[fl_energy.Run, list[float]]:
    """And when each round ended."""
    ends, record = [], Recorder.on_round
    with mock.patch.object(Recorder, "on_round", lambda *all: (record(*all), ends.append(time.perf_counter()))):
        return fl_energy.run(experiment, quiet=True), ends


def with_fl_energy(folder: Path, sites: int, rows: int) -> dict:
    """The whole product: checkpoints and offline tracking are on. Also saves the windows for the others."""
    write_fleet(folder / "data", sites, rows)
    run, ends = timed_run(experiment_on(folder, rows))
    task = FittedMethod.load(RunPaths(run.path), "lstm:fedavg").task
    np.savez(folder / "initial.npz", **task.new_model().weights())
    for number, site in enumerate(find_sites(run.config.data)):
        prepared = prepare_site(load_series(site, task.preparation), task.layout, task.preparation)
        for period in ("train", "validation"):
            windows = getattr(prepared, period)
            np.savez(folder / f"{number}-{period}.npz", *windows.inputs(slice(None)), windows.targets(slice(None)))
    weights = load_weights(RunPaths(run.path).shared_model("lstm:fedavg"))
    workload.hand_in(str(folder), sites, ends, {name: torch.tensor(array) for name, array in weights.items()})
    return json.loads((folder / "result.json").read_text())


def with_another(folder: Path, sites: int, *command: object, engine: str = "") -> dict:
    (folder / "result.json").unlink()
    environment = os.environ | {"PYTHONPATH": str(HERE), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    environment |= {"FOLDER": str(folder), "SITES": str(sites), "ENGINE": engine}
    done = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads((folder / "result.json").read_text())


def compare(sites: int, rows: int, pfl_python: str | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        results = {"fl_energy": with_fl_energy(folder, sites, rows)}
        for engine in ("trainer", "loop"):
            simulate = [sys.executable, "-c", "import with_flower; with_flower.simulate()"]
            results[f"Flower, {engine}"] = with_another(folder, sites, *simulate, engine=engine)
        if pfl_python:
            launch = ["-m", "torch.distributed.run", f"--nproc-per-node={usable_cpus()}", "--master-addr=127.0.0.1"]
            results["pfl-research"] = with_another(folder, sites, pfl_python, *launch, HERE / "with_pfl.py")
    ours = results["fl_energy"]
    print(f"{sites} sites of {rows} windows")
    for name, result in results.items():
        seconds = result["seconds"]
        ratio = median(seconds) / median(ours["seconds"])
        spread = f"{median(seconds):.3f} s ({min(seconds):.3f} to {max(seconds):.3f})"
        print(f"  {name:16} {spread}, {ratio:.1f} times ours, loss {result['loss']:.5f}", flush=True)
        if abs(result["loss"] / ours["loss"] - 1) > LOSS_TOLERANCE:
            sys.exit(f"{name} ended at another loss, so it did not do the same work.")


if __name__ == "__main__":
    for fleet in FLEETS:
        compare(*fleet, sys.argv[1] if len(sys.argv) > 1 else None)
