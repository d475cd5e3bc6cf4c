"""What forecasts a community's total best: the sum of the sites' forecasts, a model of the sum, or both reconciled.

python experiments/benchmarks/total.py RUN PYTHON_WITH_HIERARCHICALFORECAST

RUN is a finished run of community.yaml, best one whose test ends before the test that is reported. The first half
of its test period fits the reconciliations, and the second scores everything.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fl_energy

RECONCILE = """
import sys
import numpy as np
from hierarchicalforecast.methods import BottomUp, MinTrace
given = np.load(sys.argv[1])
sites = len(given["forecast"]) - 1
summing = np.vstack([np.ones(sites), np.eye(sites)])
ways = {"BottomUp": BottomUp()} | {name: MinTrace(name) for name in ("wls_struct", "mint_shrink")}
seen = {"y_insample": given["earlier_actual"], "y_hat_insample": given["earlier_forecast"]}
np.savez(sys.argv[1], **{
    name: way.fit_predict(S=summing, y_hat=given["forecast"], **(seen if name == "mint_shrink" else {}))["mean"][0]
    for name, way in ways.items()
})
"""


def of_summed_readings(run: fl_energy.Run, folder: Path) -> pd.DataFrame:
    """By time and method: the forecasts of a run whose one site is the total."""
    readings = fl_energy.readings(experiment=run.config).pivot_table("value", "time", "site")
    summed = readings.sum(axis=1, skipna=False).rename("total").to_frame()
    data = run.config.data.model_dump(include={"kind", "timezone", "stamps"}) | {"target": "total"}
    periods = next(iter(run.record["sites"].values()))["periods"]
    split = {"train": periods["validation"][0][:10], "validation": periods["test"][0][:10]}
    settings = run.config.model_dump(include={"issue", "deliver", "quantiles"}) | {"data": data, "split": split}
    methods = ["lightgbm:local", "leadwise:local", "chronos:zero-shot", "ensemble"]
    own = {"methods": methods, "runtime": "inline", "out": folder, "tracking.mode": "disabled"}
    return fl_energy.run(settings, own, data=summed, quiet=True).predictions().pivot_table("forecast", "time", "method")


def main(run: fl_energy.Run, python: str, folder: Path) -> None:
    rows, direct = run.predictions(run.best_method), of_summed_readings(run, folder / "run")
    forecast, actual = (rows.pivot_table(column, "time", "site").dropna() for column in ("forecast", "actual"))
    times, order = forecast.index.intersection(direct.dropna().index), ["total", *run.record["sites"]]
    earlier, later = np.array_split(times, 2)
    base = forecast.assign(total=direct["ensemble"])[order]
    parts = {
        "forecast": base.loc[later],
        "earlier_forecast": base.loc[earlier],
        "earlier_actual": actual.loc[earlier, order],
    }
    np.savez(file := folder / "hierarchy.npz", **{name: np.ascontiguousarray(one.T) for name, one in parts.items()})
    subprocess.run([python, "-c", RECONCILE, file], check=True)
    reconciled, ours = dict(np.load(file)), forecast.loc[later, "total"]
    np.testing.assert_allclose(reconciled.pop("BottomUp"), ours, atol=1e-6)
    candidates = {"the sites' forecasts, summed": ours}
    candidates |= {f"{label} of the summed readings": direct.loc[later, label] for label in direct if ":" in label}
    candidates["their ensemble"] = direct.loc[later, "ensemble"]
    candidates |= {f"MinTrace, {name}": one for name, one in reconciled.items()}
    for name, one in candidates.items():
        print(f"{name:45} {np.sqrt(np.mean((one - actual.loc[later, 'total']) ** 2)):.4f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(fl_energy.open_run(sys.argv[1]), sys.argv[2], Path(scratch))
