"""Made-up wind farms with a weather forecast twice a day, and quick experiments on them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fl_energy
from tests.files import dotted

FARMS = ("east", "north", "west")
ZONE = "Europe/Berlin"
# The clocks go forward on 26 March, within the test period.
START, DAYS = "2023-01-20", 76
LEADS = 60


def farm_tables():
    """Readings and weather by farm. Stamps are in UTC, and a forecast errs more the further it looks."""
    rng, times = np.random.default_rng(3), pd.date_range(START, periods=24 * DAYS + LEADS, freq="h", tz="UTC")
    regional, tables = lfilter([1], [1, -0.95], rng.normal(0, 1.2, (2, len(times)))), {}
    for name in FARMS:
        wind = regional + np.array([[5], [1]]) + lfilter([1], [1, -0.8], rng.normal(0, 0.4, (2, len(times))))
        power = np.clip((np.hypot(*wind) / 13) ** 2 + rng.normal(0, 0.02, len(times)), 0, 1)
        readings = pd.DataFrame({"time": times, "power": power.round(4)}).head(24 * DAYS)
        issues, leads = (part.ravel() for part in np.mgrid[0 : 24 * DAYS : 12, 1 : LEADS + 1])
        u, v = (wind[:, issues + leads] + rng.normal(0, 1, (2, len(leads))) * (0.3 + leads / LEADS)).round(3)
        tables[name] = readings, pd.DataFrame({"issued": times[issues], "lead": leads, "u": u, "v": v})
    return tables


def write_farms(folder, tables):
    (folder / "weather").mkdir(parents=True, exist_ok=True)
    for name, (readings, weather) in tables.items():
        readings.to_csv(folder / f"{name}.csv", index=False)
        weather.to_csv(folder / "weather" / f"{name}.csv", index=False)
    rows = [{"site": name, "file": f"{name}.csv", "weather": f"weather/{name}.csv", "capacity": 1} for name in tables]
    pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
    return folder


def morning_experiment(data, **overrides):
    settings = {
        "data": {
            "path": data,
            "target": "power",
            "kind": "wind",
            "timezone": ZONE,
            "stamps": "end",
            "weather_delay": "5h",
        },
        "split": {"train": "2023-02-20", "validation": "2023-02-27"},
        "issue": "10:00",
        "deliver": "tomorrow",
        "delay": "2h",
        "window": 3,
        "methods": ["leadwise:finetune"],
        "models": {"leadwise": {"width": 8}, "ffnn": {"dense": 6}, "lightgbm": {"trees": 4, "depth": 3}},
        "federation": {"rounds": 2, "finetune_epochs": 1, "refit_rounds": 1},
        "runtime": "inline",
        "tracking": {"mode": "disabled"},
    }
    return fl_energy.load_experiment(settings, dotted(overrides))


def morning_run(data, out, **overrides):
    return fl_energy.run(morning_experiment(data, out=out, **overrides), quiet=True)


def local(time):
    return pd.Timestamp(time, tz=ZONE)
