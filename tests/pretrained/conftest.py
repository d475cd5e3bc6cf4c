import pytest

from fl_energy.models.pretrained import checkpoint
from fl_energy.models.pretrained.chronos import ChronosForecaster
from tests.day_ahead.farms import farm_tables, morning_run, write_farms
from tests.pretrained.tiny import with_chronos


@pytest.fixture(scope="session")
def tables():
    return farm_tables()


@pytest.fixture(scope="session")
def farms(tmp_path_factory, tables):
    return write_farms(tmp_path_factory.mktemp("farms"), tables)


@pytest.fixture(scope="session")
def corrected(farms, tiny_chronos, tmp_path_factory):
    """Shared by all tests: do not change it."""
    methods = ["leadwise:finetune", "lightgbm:local", "chronos:fedavg", "ensemble"]
    return morning_run(farms, tmp_path_factory.mktemp("corrected"), **with_chronos(tiny_chronos, methods=methods))


@pytest.fixture
def new_process(monkeypatch):
    """Call it to have the models' folders forgotten."""
    return lambda: monkeypatch.setattr(checkpoint, "_folders", {})


@pytest.fixture
def computed(monkeypatch):
    """How many windows each call has passed through the pretrained model."""
    counts, own_quantiles = [], ChronosForecaster.own_quantiles

    def counting(self, past, ahead):
        counts.append(len(past))
        return own_quantiles(self, past, ahead)

    monkeypatch.setattr(ChronosForecaster, "own_quantiles", counting)
    return counts
