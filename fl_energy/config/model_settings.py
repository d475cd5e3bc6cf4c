"""The settings of the models, and of how they are trained."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from fl_energy.config.values import BelowOne, PluginSections, Section, Share, Text, Widths, as_list

Activation = Literal["relu", "tanh", "sigmoid", "gelu", "linear"]
Depth = Annotated[int, Field(ge=1, le=16)]
Leaves = Annotated[int, Field(ge=2, le=4096)]
_ADAMW_DECAY = 0.01


class DenseSettings(Section):
    """For FFNN and NARX, and the part that the LSTM shares."""

    dense: Widths = [64, 32]
    activation: Activation = "relu"
    lags: PositiveInt | None = None
    output: Literal["change", "linear", "sigmoid"] = "change"


class LSTMSettings(DenseSettings):
    units: Annotated[Widths, Field(min_length=1)] = [32]
    bidirectional: bool = False
    dropout: BelowOne = 0.0


class LeadwiseSettings(Section):
    width: Annotated[int, Field(ge=4)] = 48
    members: PositiveInt = 3
    bounded: bool = True
    weather_noise: Annotated[float, Field(ge=0, le=1)] = 0.0
    weather_memory: Annotated[list[PositiveFloat], BeforeValidator(as_list)] = []


class ChronosSettings(Section):
    """Of its adapters."""

    rank: Annotated[int, Field(ge=1, le=256)] = 4
    layers: PositiveInt = 3


class PretrainedSettings(Section):
    model: Text = "amazon/chronos-2"
    # None leaves these two to the step and the horizon.
    context: Annotated[int, Field(ge=2)] | None = None
    origins: Annotated[int, Field(ge=2)] | None = None
    cache: Path | None = None


class TreeGrid(Section):
    """What `param-averaging` searches. The values are those of Zafar (2024)."""

    depth: Annotated[list[Depth], Field(min_length=1)] = [3, 4, 5]
    learning_rate: Annotated[list[Share], Field(min_length=1)] = [0.05, 0.1, 0.15]
    trees: Annotated[list[PositiveInt], Field(min_length=1)] = [50, 100, 200]
    subsample: Annotated[list[Share], Field(min_length=1)] = [0.5, 0.7, 0.9]


class LightGBMGrid(TreeGrid):
    leaves: Annotated[list[Leaves], Field(min_length=1)] = [10, 15, 20]
    column_sample: Annotated[list[Share], Field(min_length=1)] = [0.5, 0.7, 0.9]
    l1: Annotated[list[NonNegativeFloat], Field(min_length=1)] = [0.01, 0.1, 1]
    l2: Annotated[list[NonNegativeFloat], Field(min_length=1)] = [0.01, 0.1, 1]


class TreeSettings(Section):
    """For CatBoost, and the part that LightGBM shares."""

    trees: PositiveInt = 10
    learning_rate: Share = 0.15
    depth: Depth = 6
    subsample: Share = 0.8
    column_sample: Share = 0.7
    l2: NonNegativeFloat = 3.0
    knots: Annotated[int, Field(ge=3)] | None = 7
    grid: TreeGrid = TreeGrid()
    candidates: PositiveInt | None = 10
    folds: PositiveInt = 5


class LightGBMSettings(TreeSettings):
    learning_rate: Share = 0.08
    depth: Depth = 8
    leaves: Leaves = 24
    min_rows: PositiveInt = 20
    l1: NonNegativeFloat = 0.0
    grid: LightGBMGrid = LightGBMGrid()


class ModelSettings(PluginSections):
    lstm: LSTMSettings = LSTMSettings()
    ffnn: DenseSettings = DenseSettings()
    narx: DenseSettings = DenseSettings()
    leadwise: LeadwiseSettings = LeadwiseSettings()
    chronos: ChronosSettings = ChronosSettings()
    lightgbm: LightGBMSettings = LightGBMSettings()
    catboost: TreeSettings = TreeSettings()


class SwarmSettings(Section):
    particles: Annotated[int, Field(ge=2)] = 30
    iterations: PositiveInt = 30
    c1: NonNegativeFloat = 1.5
    c2: NonNegativeFloat = 1.5
    inertia_max: NonNegativeFloat = 0.9
    inertia_min: NonNegativeFloat = 0.4
    spread: PositiveFloat = 0.1
    position_limit: PositiveFloat = 5.0
    velocity_limit: PositiveFloat = 0.1
    stall: PositiveInt | None = 20
    sample: PositiveInt | None = 2048


def _precision(value: Any) -> str:
    return {"32-true": "32", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(value), str(value))


def _named_callbacks(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, list | tuple) and all(isinstance(one, str) for one in value)):
        return as_list(value)
    raise ValueError('expected names; register a Callback\'s class with @fl_energy.callback("mine"), and give [mine]')


class TrainingSettings(Section):
    loss: Literal["mse", "mae", "huber"] = "mse"
    huber_delta: PositiveFloat = 0.1
    optimizer: Literal["adam", "adamw", "sgd", "pso"] = "adam"
    learning_rate: PositiveFloat = 0.006
    schedule: Literal["exponential", "cosine", "linear", "constant"] = "exponential"
    rate_decay: Share = 0.95
    weight_decay: NonNegativeFloat | None = None
    gradient_clip: PositiveFloat | None = None
    precision: Annotated[Literal["32", "bf16-mixed", "16-mixed"], BeforeValidator(_precision)] = "32"
    callbacks: Annotated[list[Text], BeforeValidator(_named_callbacks)] = []
    batch_size: PositiveInt = 128
    epochs: PositiveInt | None = None
    windows: PositiveInt | None = None
    patience: PositiveInt | None = 10
    engine: Literal["auto", "loop", "trainer"] = "auto"
    accelerator: Literal["cpu", "gpu", "mps", "auto"] = "cpu"
    pso: SwarmSettings = SwarmSettings()

    @property
    def on_gpu(self) -> bool:
        return self.accelerator in ("gpu", "mps")

    @property
    def decay_of_weights(self) -> float:
        """AdamW without any would be Adam."""
        return _ADAMW_DECAY * (self.optimizer == "adamw") if self.weight_decay is None else self.weight_decay

    def share_of_rate(self, done: int, planned: int) -> float:
        """After `done` epochs."""
        progress = min(done / max(planned, 1), 1)
        if self.schedule == "exponential":
            return self.rate_decay**done
        return {"cosine": (1 + math.cos(math.pi * progress)) / 2, "linear": 1 - progress, "constant": 1}[self.schedule]


# The keys of `training` that a model with an optimiser of its own does not use.
OPTIMIZER_KEYS = ("optimizer", "learning_rate", "schedule", "rate_decay", "weight_decay")
