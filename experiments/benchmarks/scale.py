"""Time and memory as the fleet grows, or memory over many rounds.

python experiments/benchmarks/scale.py [SITES...] [--long] [--keep FOLDER]
python experiments/benchmarks/scale.py --rounds
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import Cost, cost_of
from pyarrow import csv

import fl_energy
from fl_energy.data.sites.simulated import TARGET, write_simulated_fleet
from fl_energy.runs.paths import RunPaths
from fl_energy.storage import Snapshot

METHOD = "ffnn:fedavg"
FLAGS = f"--target {TARGET} --kind pv --methods {METHOD}".split()


def as_one_table(data: Path) -> None:
    """In order of time, so that every part of the file has every site."""
    catalog = pd.read_csv(data / "sites.csv")
    parts = [csv.read_csv(data / file) for file in catalog["file"]]
    meters = pa.chunked_array([pa.repeat(name, len(one)) for name, one in zip(catalog["site"], parts, strict=True)])
    table = pa.concat_tables(parts).append_column("meter", meters.dictionary_encode())
    pq.write_table(table.sort_by("time"), data / "all.parquet")
    catalog.assign(file="all.parquet").to_csv(data / "sites.csv", index=False)


def measure(folder: Path, sites: int, long: bool) -> Cost:
    write_simulated_fleet(data := folder / f"data-{sites}", sites)
    if long:
        as_one_table(data)
    cost = cost_of("-m", "fl_energy", "run", data, *FLAGS, "--rounds", 5, "--out", out := folder / f"run-{sites}")
    print(
        f"{sites:,} sites, 5 rounds: {fl_energy.open_run(out).history['seconds'].median():.2f} s a round, "
        f"{cost.seconds:.0f} s in all, peak {cost.gigabytes:.2f} GB, of the server {cost.own_gigabytes:.2f} GB, "
        f"report {(out / 'report.html').stat().st_size / 1e6:.2f} MB",
        flush=True,
    )
    return cost


def over_many_rounds(folder: Path) -> None:
    write_simulated_fleet(folder / "data", 100)
    checkpoint, memory = RunPaths(folder / "run").server_checkpoint(METHOD), {}

    def note(gigabytes: float) -> None:
        if checkpoint.exists():
            memory[len(Snapshot.load(checkpoint).facts["history"])] = gigabytes

    flags = [*FLAGS, "--rounds", 200, "--set", "federation.fraction=0.3", "--out", folder / "run"]
    cost_of("-m", "fl_energy", "run", folder / "data", *flags, watch=note)
    nearest = [min(memory.keys() - {200}, key=lambda one: abs(one - wanted)) for wanted in (10, 50, 100, 150, 200)]
    print(", ".join(f"round {number}: {memory[number]:.3f} GB" for number in nearest))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sites", nargs="*", type=int, default=[1000, 10_000])
    parser.add_argument("--long", action="store_true", help="one Parquet file, and not a CSV file for each site")
    parser.add_argument("--rounds", action="store_true")
    parser.add_argument("--keep", type=Path, help="a new folder for the data and the runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.rounds:
            over_many_rounds(arguments.keep or Path(scratch))
        elif (
            len(costs := [measure(arguments.keep or Path(scratch), one, arguments.long) for one in arguments.sites]) > 1
        ):
            print(
                f"The last against the first: {costs[-1].seconds / costs[0].seconds:.1f} times as long, and "
                f"{costs[-1].own_gigabytes / costs[0].own_gigabytes:.1f} times the server's memory"
            )
