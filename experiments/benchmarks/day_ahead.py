"""Ten homes, forecast each midnight for 24 hours: the default run beside mlforecast, on the same rows.

python experiments/benchmarks/day_ahead.py AUSGRID PYTHON_WITH_MLFORECAST [further flags of `fl-energy run`]

Without `--issue 00:00` among the flags, the run forecasts from every hour, and only its midnights are scored.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import cost_of

import fl_energy

HOMES = 10
FLAGS = "--target load_kwh --kind load --stamps end --resample 1h --horizon 24"


def rmse(rows: pd.DataFrame) -> float:
    """The mean over homes."""
    return ((rows["forecast"] - rows["actual"]) ** 2).groupby(rows["site"]).mean().pow(0.5).mean()


def main(ausgrid: Path, python: str, flags: list[str], folder: Path) -> None:
    homes, out = folder / "homes", folder / "run"
    homes.mkdir()
    for file in sorted(ausgrid.glob("customer_*"))[:HOMES]:
        shutil.copy(file, homes)
    whole = cost_of("-m", "fl_energy", "run", homes, *FLAGS.split(), *flags, "--out", out).seconds

    run = fl_energy.open_run(out)
    ours, trained_until = run.predictions(), next(iter(run.record["sites"].values()))["periods"]["train"][1]
    ours = ours[ours["origin"].dt.hour == 0]
    contender = [
        python,
        Path(__file__).with_name("with_mlforecast.py"),
        homes,
        trained_until,
        folder / "theirs.parquet",
    ]
    their_seconds = float(subprocess.run(contender, check=True, stdout=subprocess.PIPE, text=True).stdout)
    scored = ours.loc[ours["method"] == "persistence", ["site", "time", "actual"]]
    theirs = scored.merge(pd.read_parquet(folder / "theirs.parquet"), on=["site", "time"], suffixes=("_ours", ""))
    if len(theirs) != len(scored) or (theirs["actual"] - theirs["actual_ours"]).abs().max() > 1e-9:
        sys.exit("The two were not scored on the same readings.")

    errors = {label: rmse(rows) for label, rows in ours.groupby("method")} | {"mlforecast": rmse(theirs)}
    table = pd.DataFrame({"RMSE, kWh": errors, "training, s": run.summary()["seconds"]}).sort_values("RMSE, kWh")
    table.loc["mlforecast", "training, s"] = their_seconds
    table["gain, %"] = 100 * (1 - table["RMSE, kWh"] / errors["mlforecast"])
    table["times as long"] = table["training, s"] / their_seconds
    print(table.round(4).to_string())
    size = sum(file.stat().st_size for file in out.rglob("*") if file.is_file())
    print(
        f"The default: {run.best_method}. The whole command took {whole:.0f} s, {whole / their_seconds:.0f} times "
        f"mlforecast's training, and left {size / 1e6:.0f} MB."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:], Path(scratch))
