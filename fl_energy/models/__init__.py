"""Forecasters. A new one is a module with a Forecaster and a line in MODELS."""

from fl_energy.config.experiment import Method
from fl_energy.models.catboost_trees import CatBoostForecaster
from fl_energy.models.ffnn import FFNNForecaster
from fl_energy.models.forecaster import Forecaster, InputShape, seeded_torch
from fl_energy.models.lightgbm_trees import LightGBMForecaster
from fl_energy.models.lstm import LSTMForecaster
from fl_energy.models.narx import NARXForecaster
from fl_energy.models.network import Network
from fl_energy.seeding import derive_seed

MODELS: dict[str, type[Forecaster]] = {
    "lstm": LSTMForecaster,
    "ffnn": FFNNForecaster,
    "narx": NARXForecaster,
    "lightgbm": LightGBMForecaster,
    "catboost": CatBoostForecaster,
}


def build_model(method: Method, shape: InputShape, seed: int) -> Forecaster:
    """Every scheme and site starts from the same weights, so that comparisons do not hang on luck."""
    with seeded_torch(derive_seed(seed, "initial weights")):
        model = MODELS[method.model](shape, method)
    if isinstance(model, Network):
        model.initial = model.vector()
    return model
