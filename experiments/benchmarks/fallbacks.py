"""How often the 80% interval holds the reading after a site's feed has been silent for some hours.

python experiments/benchmarks/fallbacks.py DATA_FOLDER
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fl_energy
from fl_energy.data.sites.discovery import find_sites
from fl_energy.forecasting.feeds import Feed, FeedReader
from fl_energy.workflows.fresh.morning import forecast_feeds
from fl_energy.workflows.fresh.saved_models import SavedModels

SITES, SILENT_HOURS = 4, (0, 1, 4, 24, 120, 336)
COMMON = {"quantiles": [0.1, 0.9], "runtime": "inline", "tracking": {"mode": "disabled"}, "federation": {"rounds": 8}}
TOMORROW, SOON = {"issue": "10:00", "deliver": "tomorrow"}, {"horizon": 3}
TREES = {"methods": "lightgbm:local", "features": {"covariates": []}}
HOMES = {"target": "energy", "kind": "load", "stamps": "start", "resample": "1h", "end": "2013-10-31"}
BUILDINGS = {"target": "energy", "kind": "load", "stamps": "start", "end": "2016-12-15"}
ROOFS = {"target": "pv_kwh", "kind": "pv", "stamps": "end", "resample": "1h", "end": "2011-12-31"}
PLANTS = {"target": "power", "kind": "pv", "stamps": "end", "end": "2013-08-31"}
FARMS = {"target": "power", "kind": "wind", "stamps": "end", "end": "2010-12-31"}
BY_WEATHER = {"features": {"known_ahead": ["ssrd", "tcc"], "covariates": []}}
# The fallbacks' constants were set on other data: hue, gefcom2012-load, pv-portugal and gefcom2014-wind.
CASES: dict[str, dict[str, Any]] = {
    "london, tomorrow": TREES | TOMORROW | {"data": HOMES},
    "london, 3 hours": TREES | SOON | {"data": HOMES, "methods": "ffnn:finetune"},
    "bdg2, tomorrow": TREES | TOMORROW | {"data": BUILDINGS, "methods": "leadwise:finetune"},
    "bdg2, 3 hours": TREES | SOON | {"data": BUILDINGS},
    "ausgrid, tomorrow": TREES | TOMORROW | {"data": ROOFS},
    "gefcom2014-solar, tomorrow": TREES | TOMORROW | {"data": PLANTS} | BY_WEATHER,
    "gefcom2012-wind, 3 hours": TREES | SOON | {"data": FARMS},
}


def silent_after(moment: pd.Timestamp, feed: Feed) -> Feed:
    assert feed.series is not None
    arrived = feed.series.times <= moment
    measured = np.where(arrived, feed.series.measured, np.nan)
    return replace(feed, series=replace(feed.series.with_values(measured), length=int(arrived.sum())))


def coverage(run: fl_energy.Run) -> dict[int, float]:
    """By hours of silence, from origins spread over the test period. PV counts only while it produces."""
    models, label = SavedModels.of(run), run.config.trained_methods()[0].label
    reader = FeedReader(*models.inputs_of(label))
    feeds = reader.read_all([(site, models.profile(site.name)) for site in find_sites(models.data)])
    readings = {feed.site.name: pd.Series(feed.series.measured, feed.series.times) for feed in feeds if feed.series}
    actual = pd.concat(readings, names=["site", "time"]).rename("actual").dropna()
    actual = actual[actual > 0] if models.data.kind == "pv" else actual
    origins = run.predictions(label)["origin"].drop_duplicates().sort_values().iloc[:-2]
    origins = origins.iloc[np.linspace(0, len(origins) - 1, 24 if run.config.issue else 41).astype(int)]

    def held(silence: pd.Timedelta) -> float:
        tables = (
            forecast_feeds(models, label, reader, [silent_after(origin - silence, feed) for feed in feeds], origin)[0]
            for origin in origins
        )
        rows = pd.concat(tables).join(actual, on=["site", "time"], how="inner")
        return float(rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean())

    return {hours: round(held(pd.Timedelta(hours=hours)), 2) for hours in SILENT_HOURS}


def trained(source: Path, settings: dict[str, Any], folder: Path) -> fl_energy.Run:
    files = sorted(file for file in source.glob("*.csv*") if file.name != "sites.csv")
    files = files[:: max(len(files) // SITES, 1)][:SITES]
    catalog = pd.DataFrame({"site": [file.name.partition(".")[0] for file in files], "file": files})
    catalog.to_csv(folder / "sites.csv", index=False)
    return fl_energy.run(COMMON | settings, {"data.path": folder / "sites.csv", "out": folder / "run"}, quiet=True)


if __name__ == "__main__":
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            source = Path(sys.argv[1]).resolve() / name.partition(",")[0]
            print(name, coverage(trained(source, case, Path(scratch))), flush=True)
