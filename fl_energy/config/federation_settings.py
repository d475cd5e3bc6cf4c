"""The settings of how sites work together."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from fl_energy.config.values import BelowOne, Names, Section, Share, Text, as_list

PrivacyMode = Literal["site", "client-gaussian", "client-laplace", "record", "gan", "gan-published"]
Hour = Annotated[int, Field(ge=0, le=23)]
Spread = Annotated[float, Field(ge=1)]
AwayShare = Annotated[float, Field(ge=0, le=0.99)]


class FederationSettings(Section):
    rounds: PositiveInt = 30
    local_epochs: PositiveInt = 1
    fraction: Share = 1.0
    patience: PositiveInt | None = None
    keep: Literal["best", "last"] = "best"
    server_rate: PositiveFloat | None = None
    secure: bool = False
    tolerate: bool = False
    deadline: PositiveFloat | None = None
    min_replies: Share = 0.5
    compression: Literal["int8", "top-k"] | None = None
    top_k: Share = 0.1
    buffer: PositiveInt | None = None
    suspects: Annotated[float, Field(ge=0, lt=0.5)] = 0.2
    norm_bound: PositiveFloat | Literal["median"] | None = None
    mu: NonNegativeFloat = 0.01
    beta_1: BelowOne = 0.9
    beta_2: BelowOne = 0.99
    tau: PositiveFloat = 0.001
    finetune_epochs: PositiveInt = 10
    finetune_rate_factor: PositiveFloat = 0.3
    refit_rounds: PositiveInt | None = 4
    refit_rate_factor: PositiveFloat = 0.2
    refit_holdout: bool = True
    local_finish: bool = True
    ditto_lambda: Annotated[list[NonNegativeFloat], BeforeValidator(as_list), Field(min_length=1)] = [0.001, 0.01]

    @model_validator(mode="after")
    def _something_stops_a_refit(self) -> Self:
        if not (self.refit_holdout or self.refit_rounds):
            raise ValueError("a refit that starts afresh needs its hold-out to know when to stop; set refit_rounds")
        return self


class ClusteringSettings(Section):
    by: Literal["updates", "hyperparameters"] | None = None
    max_clusters: Annotated[int, Field(ge=2)] = 9
    min_size: PositiveInt = 2
    warm_up: PositiveInt = 3
    searches: PositiveInt = 6
    trials: PositiveInt = 18
    best_trials: PositiveInt = 6
    epochs: PositiveInt = 3
    sample: PositiveInt | None = 4096
    space: dict[Text, tuple[int | float, int | float]] = {}

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for key, (low, high) in self.space.items():
            if low >= high:
                raise ValueError(f"the range of {key} is [low, high], with low below high")
        return self


class OneShotSettings(Section):
    windows: PositiveInt = 50
    variants: NonNegativeInt = 80
    synthesis: Literal["mixture", "unrolled"] = "mixture"
    teacher_epochs: PositiveInt = 10
    server_epochs: PositiveInt = 10
    steps: PositiveInt = 3
    step_size: PositiveFloat = 0.02
    iterations: PositiveInt = 300
    real_batch: PositiveInt = 1024
    finetune: bool = False


class PrivacySettings(Section):
    mode: PrivacyMode = "site"
    epsilon: PositiveFloat | None = None
    round_epsilon: PositiveFloat | None = None
    noise: PositiveFloat | None = None
    delta: Annotated[float, Field(gt=0, lt=1)] = 1e-5
    clip: PositiveFloat | None = None
    local_steps: PositiveInt | None = 24
    adaptive: bool = False
    clip_quantile: Annotated[float, Field(gt=0, lt=1)] = 0.5
    neighbours: Literal["replace", "remove"] = "replace"
    sample_rate: Share = 0.02
    gan_steps: PositiveInt = 60
    repeatable: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.noise and self.round_epsilon:
            raise ValueError("noise and round_epsilon both fix the noise; keep one")
        if self.adaptive and self.mode != "site":
            raise ValueError("adaptive clipping needs mode: site")
        return self

    @property
    def on(self) -> bool:
        return bool(self.epsilon or self.round_epsilon or self.noise)

    @property
    def dp_sgd(self) -> bool:
        return self.on and self.mode == "record"

    @property
    def laplace(self) -> bool:
        return self.mode in ("client-laplace", "gan", "gan-published")


class FaultSettings(Section):
    """Failures to simulate."""

    dropouts: BelowOne = 0.0
    stragglers: BelowOne = 0.0
    delay: PositiveFloat = 1.0
    garbage: Names = []
    garbage_scale: PositiveFloat = 1.0
    attackers: Annotated[
        Annotated[float, Field(gt=0, lt=1, strict=True)] | Names, Field(union_mode="left_to_right")
    ] = []
    attack: Literal["sign-flip", "scale", "readings", "backdoor"] | None = None
    attack_factor: PositiveFloat = 5.0
    falsified: BelowOne = 0.5
    backdoor_hours: Annotated[list[Hour], BeforeValidator(as_list), Field(min_length=1)] = [11, 12, 13]

    @property
    def on(self) -> bool:
        return bool(self.dropouts or self.stragglers or self.garbage or self.attackers or self.attack)

    @property
    def named_attackers(self) -> list[str]:
        """The server draws a share of the clients before any of them trains."""
        return self.attackers if isinstance(self.attackers, list) else []


class DeviceSettings(Section):
    """The clients' devices and links, for a simulated clock."""

    speed: PositiveFloat | None = None
    speed_spread: Spread = 1.0
    bandwidth: PositiveFloat | None = None
    bandwidth_spread: Spread = 1.0
    away: AwayShare = 0.0
    away_for: PositiveFloat = 600.0

    @property
    def on(self) -> bool:
        return bool(self.speed or self.bandwidth or self.away)


class ClusterSettings(Section):
    """The Ray cluster and what each process of clients takes of it, or the hub of a federation of nodes."""

    address: Text | None = None
    hub: Path | None = None
    cpus: PositiveFloat = 1
    gpus: NonNegativeFloat = 0
    wait: NonNegativeFloat = 120
