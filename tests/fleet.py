"""Small made-up sites, and quick experiments on them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fl_energy
from fl_energy.config.experiment import BASELINE_LABELS
from fl_energy.data.features.agreement import agree_on_layout, describe_site
from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.discovery import find_sites
from fl_energy.data.windows.prepared import prepare_site
from tests.files import dotted

SITES = ("alder", "birch", "cedar")
ALL_SCHEMES = ("local", "pooled", "fedavg", "fault-tolerant", "fedprox", "fedmedian", "fedadam", "fedyogi", "finetune")
SMALL_TREES = {"trees": 5, "depth": 3, "candidates": 2, "folds": 2, "grid": {"trees": [5, 10]}}
OTHER_MODELS = [
    "ffnn:fedavg",
    "narx:finetune",
    {
        "method": "lstm:fedprox",
        "label": "swarm",
        "training": {"optimizer": "pso", "pso": {"particles": 4, "iterations": 3}},
    },
    *(
        f"{model}:{scheme}"
        for model in ("lightgbm", "catboost")
        for scheme in ("local", "pooled", "boosting", "param-averaging")
    ),
]


def write_fleet(folder, days=20, names=SITES, clients=None):
    """PV-like hourly readings near Greenwich. Later sites are larger, and longer by a day each."""
    (folder / "weather").mkdir(parents=True)
    rng = np.random.default_rng(7)
    times = pd.date_range("2023-03-05", periods=24 * (days + len(names)), freq="h")
    cloud = np.clip(0.5 + 0.4 * np.sin(np.arange(len(times)) / 17) + rng.normal(0, 0.1, len(times)), 0, 1)
    sun = np.clip(np.sin((times.hour.to_numpy() - 6) / 12 * np.pi), 0, None)
    pd.DataFrame({"time": times, "cloud": cloud.round(4)}).to_csv(folder / "weather" / "station.csv", index=False)
    rows = []
    for number, name in enumerate(names):
        power = (10 + 5 * number) * sun * (1 - 0.7 * cloud) * rng.uniform(0.9, 1.1, len(times))
        table = pd.DataFrame({"time": times, "power": power.round(4)})
        table.head(24 * (days + number)).to_csv(folder / f"site{number}.csv", index=False)
        place = {"latitude": 40, "longitude": 0, "capacity": 12 + 5 * number, "client": clients and clients[number]}
        rows.append({"site": name, "file": f"site{number}.csv", "weather": "weather/station.csv"} | place)
    pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
    return folder


def edit_csv(path, change):
    change(pd.read_csv(path, parse_dates=["time"])).to_csv(path, index=False)


def quick_experiment(data, **overrides):
    """Keys are written with two underscores for a dot."""
    settings = {
        "data": {"path": data, "target": "power", "kind": "pv", "timezone": "UTC"},
        # So that the sites' updates have different weights.
        "split": {"by": "site"},
        "window": 4,
        "horizon": 2,
        "methods": ["lstm:fedavg"],
        "models": {"lstm": {"units": 6, "dense": 8, "dropout": 0.1}, "lightgbm": SMALL_TREES, "catboost": SMALL_TREES},
        "training": {"batch_size": 64, "learning_rate": 0.01},
        "federation": {"rounds": 3, "finetune_epochs": 2},
        "runtime": "inline",
        "tracking": {"mode": "disabled"},
    }
    return fl_energy.load_experiment(settings, dotted(overrides))


def quick_run(data, out, **overrides):
    return fl_energy.run(quick_experiment(data, out=out, **overrides), quiet=True)


def methods(*schemes):
    return [f"lstm:{scheme}" for scheme in schemes]


def prepared_sites(experiment):
    """The layout and each site's windows, made without any federation."""
    preparation = experiment.preparation()
    series = {site.name: load_series(site, preparation) for site in find_sites(experiment.data)}
    layout, _ = agree_on_layout({name: describe_site(one, preparation) for name, one in series.items()}, preparation)
    return layout, {name: prepare_site(one, layout, preparation) for name, one in series.items()}


def assert_same_results(one, other, **tolerance):
    tolerance = tolerance or {"check_exact": True}
    pd.testing.assert_frame_equal(one.predictions(), other.predictions(), **tolerance)
    pd.testing.assert_frame_equal(one.metrics, other.metrics, **tolerance)
    histories = [run.history.drop(columns="seconds") for run in (one, other)]
    pd.testing.assert_frame_equal(*histories, **tolerance)


def assert_same_scores(one, other, rtol=1e-5, by_lead=True):
    """A site on its own machine rounds the bias of baselines, and to two digits the leads that share their times."""

    def compared(table):
        table.loc[table["method"].isin(BASELINE_LABELS), ["mbe", "nmbe"]] = np.nan
        return table

    pd.testing.assert_frame_equal(compared(one.site_metrics), compared(other.site_metrics), rtol=rtol)
    if not by_lead:
        return
    leads, columns = [compared(one.metrics), compared(other.metrics)], ["method", "site", "lead", "n", "nrmse"]
    if any("digits" in table for table in leads):
        leads, rtol = [table[columns] for table in leads], 0.05
    pd.testing.assert_frame_equal(*leads, rtol=rtol)


def write_planted_fleet(folder, delays=(1, 6), each=3, rows=1500, draw=()):
    """A group of sites for each delay, whose readings echo themselves that many steps later."""
    folder.mkdir(parents=True)
    for delay in delays:
        for number in range(each):
            noise = np.random.default_rng([delay, number, *draw]).normal(size=rows)
            power = 50 + lfilter([1], [1, *[0] * (delay - 1), -0.9], noise)
            table = pd.DataFrame({"time": pd.date_range("2023-01-01", periods=rows, freq="h"), "power": power})
            table.to_csv(folder / f"{'abcdef'[number]}-echo-{delay}.csv", index=False)
    return folder


def flat(arrays):
    return np.concatenate([arrays[name].ravel() for name in sorted(arrays)])


def statuses(forecast):
    """By site, where each has one."""
    pairs = forecast[["site", "status"]].drop_duplicates()
    assert pairs["site"].is_unique
    return dict(pairs.to_numpy())
