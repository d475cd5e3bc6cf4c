"""Time and peak memory of reading large CSV files: python experiments/benchmarks/reading.py"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROW_COUNTS = (1_000_000, 5_000_000)


def write_meter(path: Path, rows: int, european: bool) -> None:
    """A reading a minute, with three columns of values."""
    import numpy as np
    import pandas as pd
    import pyarrow as pa
    from pyarrow import csv

    rng = np.random.default_rng(0)
    times = pa.array(pd.date_range("2014-01-01", periods=rows, freq="min", unit="s")).cast(pa.string()).to_pandas()
    ranges = {"power": (0, 5000), "voltage": (225, 235), "temperature": (-5, 30)}
    columns = {
        name: pa.array(rng.uniform(*limits, rows).round(3)).cast(pa.string()).to_pandas()
        for name, limits in ranges.items()
    }
    if european:
        times = times.str[8:10] + "." + times.str[5:7] + "." + times.str[:4] + times.str[10:]
        columns = {name: column.str.replace(".", ",") for name, column in columns.items()}
    options = csv.WriteOptions(delimiter=";" if european else ",", quoting_style="none")
    csv.write_csv(pa.table({"time": times} | columns), path, options)


def measure(*arguments: object) -> str:
    started = time.perf_counter()
    command = [sys.executable, "-m", "fl_energy", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return f"{time.perf_counter() - started:.1f} s, {usage.ru_maxrss / 1e6:.2f} GB"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "meter.csv"
        for european in (False, True):
            for rows in ROW_COUNTS:
                # In a process of its own, because a child's peak memory starts at its parent's.
                with ProcessPoolExecutor(1) as pool:
                    pool.submit(write_meter, path, rows, european).result()
                command = ("inspect", path, "--target", "power", "--timezone", "UTC")
                form = "day first, decimal comma" if european else "ISO"
                as_csv, with_page = measure(*command, "--csv"), measure(*command, "--out", path.with_suffix(".html"))
                print(f"{rows:,} rows, {form}: --csv {as_csv}; summary and page {with_page}", flush=True)


if __name__ == "__main__":
    main()
