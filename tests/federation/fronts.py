"""Made-up sites at which the weather arrives one after another."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.fleet import quick_run

HOURS = 24 * 40
SETTINGS = {
    "data__kind": "load",
    "split__by": "calendar",
    "methods": ["lightgbm:local"],
    "features": {"neighbours": True, "fewest_neighbours": 3},
    "federation__rounds": 2,
}


def fronts(sites=4, seed=0, prefix="s"):
    """A column for each. The last one gets an hour late what the others have."""
    rng = np.random.default_rng(seed)
    weather = lfilter([1], [1, -0.8], rng.normal(size=HOURS + 1))
    columns = {
        f"{prefix}{number}": (number + 1)
        * (20 + (weather[:-1] if number == sites - 1 else weather[1:]) + rng.normal(0, 0.2, HOURS))
        for number in range(sites)
    }
    return pd.DataFrame(columns, pd.date_range("2023-01-02", periods=HOURS, freq="h", name="time")).round(4)


def written(table, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, power in table.items():
        power.dropna().rename("power").to_csv(folder / f"{name}.csv")
    return folder


def run_among(data, out, **settings):
    return quick_run(data, out, **SETTINGS | settings)
