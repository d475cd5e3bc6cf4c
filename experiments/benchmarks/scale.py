"""Time and memory as the fleet grows, and memory over many rounds: python experiments/benchmarks/scale.py"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import fl_energy
from fl_energy.data.sites.simulated import TARGET, write_simulated_fleet
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot

METHOD = "ffnn:fedavg"
FLEETS = (100, 1000)


def gigabytes(process: psutil.Process) -> float:
    """Of all the run's processes, with shared pages counted once."""
    total = 0
    with suppress(psutil.Error):
        for one in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                total += one.memory_full_info().pss
    return total / 1e9


def measure(data: Path, sites: int, rounds: int, *flags: str) -> dict[int, float]:
    """Prints a summary, and returns the memory by the round last finished."""
    catalog, out = data / str(sites) / "sites.csv", data / f"run-{sites}-{rounds}"
    header, *rows = (data / "sites.csv").read_text().splitlines()
    catalog.parent.mkdir(exist_ok=True)
    moved = [row.replace(",", ",../", 2) for row in rows[:sites]]
    catalog.write_text("\n".join([header, *moved]))
    command = [sys.executable, "-m", "fl_energy", "run", catalog]
    command += ["--target", TARGET, "--kind", "pv", "--methods", METHOD]
    started, peak, by_round = time.perf_counter(), 0.0, {}
    checkpoint = RunPaths(out).server_checkpoint(METHOD)
    with psutil.Popen([*command, "--rounds", str(rounds), "--out", out, *flags], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            used = gigabytes(process)
            peak = max(peak, used)
            if checkpoint.exists():
                by_round[len(Snapshot.load(checkpoint).facts["history"])] = used
            time.sleep(2)
    print(
        f"{sites} sites, {rounds} rounds: {fl_energy.open_run(out).history['seconds'].median():.2f} s a round, "
        f"{time.perf_counter() - started:.0f} s in all, peak {peak:.2f} GB, "
        f"report {(out / 'report.html').stat().st_size / 1e6:.1f} MB",
        flush=True,
    )
    return by_round


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_simulated_fleet(Path(scratch), max(FLEETS))
        for size in FLEETS:
            measure(Path(scratch), size, 5)
        memory = measure(Path(scratch), FLEETS[0], 200, "--set", "federation.fraction=0.3")
    nearest = [
        min(memory.keys() - {200}, key=lambda number: abs(number - wanted)) for wanted in (10, 50, 100, 150, 200)
    ]
    print(", ".join(f"round {number}: {memory[number]:.3f} GB" for number in nearest))
