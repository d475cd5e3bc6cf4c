"""Stores small runs and a study as the installed fl_energy writes them, with the numbers that it gets from them.

Run it once for each release that changes a format, on that release, and never replace an archive:

    python -m tests.stored.make_archive tests/stored/format-N
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import fl_energy
from fl_energy.storage import Snapshot
from tests.fleet import quick_experiment, quick_run, write_fleet

SMALL = {
    "models__ffnn__dense": [6],
    "models__narx__dense": [6],
    "models__lstm": {"units": 3, "dense": 4},
    "one_shot": {"teacher_epochs": 1, "server_epochs": 1, "windows": 5},
    "quantiles": [0.1, 0.9],
}
FINISHED = [
    *("lstm:finetune", "ffnn:ditto", "narx:pooled", "ffnn:one-shot", "lightgbm:boosting", "catboost:local"),
    {"method": "ffnn:fedavg", "label": "clustered", "clustering": {"by": "updates", "min_size": 1}},
]
# The round that the clients have played, and the server has not saved, when the process dies.
KILLED = {
    "fedadam": (3, {"methods": "lstm:fedadam"}),
    "server-rate": (3, {"methods": "ffnn:fedavg", "federation__server_rate": 0.5}),
    "finetune": (5, {"methods": "ffnn:finetune"}),
    "ditto": (3, {"methods": "ffnn:ditto"}),
    "pooled": (2, {"methods": "narx:pooled"}),
    "boosting": (3, {"methods": "lightgbm:boosting"}),
    "private": (3, {"methods": "ffnn:fedyogi", "privacy": {"mode": "client-gaussian", "noise": 1, "repeatable": True}}),
}


def store_killed(root, name, round_number, settings):
    save, unbroken = Snapshot.save, root.parent / name

    def copy_first(snapshot, path):
        if len(snapshot.facts.get("history", ())) == round_number:
            shutil.copytree(unbroken, root / f"killed-{name}")
        save(snapshot, path)

    with mock.patch.object(Snapshot, "save", copy_first):
        run = quick_run(root / "data", unbroken, **SMALL | settings)
    run.metrics.to_csv(root / f"killed-{name}.csv", index=False)


def store_forecasts(run, data, file):
    forecasts = {label: fl_energy.forecast(run, data, label).filter(regex="^(forecast|q)") for label in run.methods}
    numbers = {label: table.to_numpy().tolist() for label, table in forecasts.items()}
    file.write_text(json.dumps({"best": run.best_method, "forecasts": numbers}))


def store_all(root):
    data, newcomer = write_fleet(root / "data", days=10, names=("alder", "birch", "cedar")), root / "newcomer"
    write_fleet(newcomer, days=8, names=["dogwood"])
    # Readings that end by daylight, or every forecast would be the night's zero.
    shutil.copytree(data, root / "fresh")
    shutil.copytree(newcomer, root / "fresh-newcomer")
    for file in root.glob("fresh*/site[0-9].csv"):
        file.write_text("".join(file.read_text().splitlines(keepends=True)[:-13]))

    finished = quick_run(data, root / "finished", methods=FINISHED, **SMALL)
    store_forecasts(finished, root / "fresh", root / "finished.json")
    joined = fl_energy.join(finished, newcomer, "lstm:finetune", {"out": root / "joined"}, quiet=True)
    store_forecasts(joined, root / "fresh-newcomer", root / "joined.json")
    for name, (round_number, settings) in KILLED.items():
        store_killed(root, name, round_number, settings)

    base = quick_experiment(data, methods="ffnn:fedavg", **SMALL).model_dump(mode="json")
    study = {"name": "s", "experiment": base, "searcher": "grid", "trials": 2, "early_stopping": False}
    study["space"] = {"training.learning_rate": [0.001, 0.003, 0.01]}
    (root / "study.json").write_text(json.dumps(study))
    fl_energy.tune(study, {"out": root / "study"}, quiet=True)
    whole = fl_energy.tune(study, {"out": root.parent / "whole", "trials": 3}, quiet=True)
    whole.trials.to_csv(root / "study.csv", index=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        stored = Path(scratch) / "stored"
        store_all(stored)
        # Each holds 5 MB of Plotly, and can be written again.
        for page in list(stored.rglob("report.html")):
            page.unlink()
        shutil.make_archive(sys.argv[1], "xztar", stored)
