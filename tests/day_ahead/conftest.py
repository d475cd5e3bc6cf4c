import pytest

from tests.day_ahead.farms import farm_tables, morning_run, write_farms

EVERYTHING = {
    "methods": [
        "leadwise:finetune",
        {"method": "ffnn:pooled", "federation": {"refit_holdout": False}},
        "lightgbm:boosting",
        "ensemble",
    ],
    "quantiles": 9,
    "split__refit": "monthly",
    "features__public": ["u", "v"],
}


@pytest.fixture(scope="session")
def farms(tmp_path_factory):
    """Shared by all tests: do not change it."""
    return write_farms(tmp_path_factory.mktemp("farms"), farm_tables())


@pytest.fixture(scope="session")
def backtest(farms, tmp_path_factory):
    """With refits on 1 March and 1 April. Shared by all tests: do not change it."""
    return morning_run(farms, tmp_path_factory.mktemp("backtest"), **EVERYTHING)
