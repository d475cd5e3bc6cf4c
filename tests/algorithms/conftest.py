import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="package")
def unlike(tmp_path_factory):
    """Three sites whose readings follow their last one in different ways, and spread differently."""
    folder = tmp_path_factory.mktemp("unlike")
    for number, (name, period, power) in enumerate([("a", 24, 1), ("b", 2.2, 4), ("c", 5, 0.3)]):
        steps = np.arange(400 + 100 * number)
        readings = (1.01 + np.sin(2 * np.pi * steps / period)) ** power
        times = pd.date_range("2023-01-01", periods=len(steps), freq="h")
        pd.DataFrame({"time": times, "power": readings}).to_csv(folder / f"{name}.csv", index=False)
    return folder
