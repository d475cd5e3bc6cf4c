import time
from types import SimpleNamespace

import pandas as pd
import pytest

from fl_energy.data.open_meteo import allowance
from fl_energy.workflows import weather
from tests.weather.stand_in import open_meteo


@pytest.fixture
def service(monkeypatch):
    monkeypatch.delenv(weather.KEY_VARIABLE, raising=False)
    with open_meteo() as server:
        yield server


@pytest.fixture
def clock(monkeypatch):
    """It stands at 10:00 UTC on 2025-06-01, and moves only by sleeping."""

    def sleep(seconds):
        fake.slept.append(seconds)
        fake.now += seconds

    fake = SimpleNamespace(now=pd.Timestamp("2025-06-01 10:00").timestamp(), slept=[], sleep=sleep)
    fake.time, fake.monotonic = lambda: fake.now, time.monotonic
    for module in (weather, allowance):
        monkeypatch.setattr(module, "time", fake)
    return fake
