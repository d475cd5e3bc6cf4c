"""The experiment schema. docs/configuration.md describes every key."""

import re
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_serializer,
    field_validator,
    model_validator,
)

BASELINE_LABELS = ("persistence", "seasonal-naive", "clear-sky")

_SECONDS_IN = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def parse_duration(text: str) -> timedelta:
    match = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*(s|min|h|d|w)", text.strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError("expected a duration such as 30min, 12h, 365d or 8w")
    return timedelta(seconds=float(match[1]) * _SECONDS_IN[match[2]])


def _share_or_duration(value: Any) -> float | str:
    try:
        if 0 < float(value) < 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    try:
        parse_duration(str(value))
    except ValueError:
        raise ValueError("expected a share between 0 and 1, such as 0.7, or a duration such as 365d") from None
    return str(value)


@cache
def _zones_by_lower_name() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def known_zone(name: str) -> str:
    if name.lower() not in _zones_by_lower_name():
        raise ValueError("expected a time zone name such as Europe/Lisbon or UTC")
    return _zones_by_lower_name()[name.lower()]


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


Span = Annotated[float | str, BeforeValidator(_share_or_duration)]
Zone = Annotated[str, AfterValidator(known_zone)]
Share = Annotated[float, Field(gt=0, le=1)]
BelowOne = Annotated[float, Field(ge=0, lt=1)]
Text = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
Names = Annotated[list[Text], BeforeValidator(_as_list)]
Widths = Annotated[list[PositiveInt], BeforeValidator(_as_list)]
DateOrder = Literal["dmy", "mdy", "ymd"]
CalendarTerm = Literal["hour", "weekday", "month", "season"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class DataSettings(Section):
    path: Path | None = None
    simulate: PositiveInt | None = None
    target: Text | None = None
    kind: Literal["pv", "wind", "load"] | None = None
    timezone: Zone | None = None
    weather_timezone: Zone | None = None
    date_order: DateOrder | None = None
    weather_date_order: DateOrder | None = None
    stamps: Literal["start", "end"] | None = None
    max_gap: NonNegativeInt = 3


class SplitSettings(Section):
    train: Span = 0.7
    validation: Span | None = None


class FeatureSettings(Section):
    covariates: Names | None = None
    known_ahead: Names = []
    calendar: Annotated[list[CalendarTerm], BeforeValidator(_as_list)] | None = None
    solar: bool = True


class LSTMSettings(Section):
    units: Annotated[Widths, Field(min_length=1)] = [32]
    bidirectional: bool = False
    dropout: BelowOne = 0.0
    dense: Widths = [64, 32]
    activation: Literal["relu", "tanh", "sigmoid", "gelu", "linear"] = "relu"


class ModelSettings(Section):
    lstm: LSTMSettings = LSTMSettings()


class TrainingSettings(Section):
    loss: Literal["mse", "mae"] = "mse"
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: PositiveFloat = 0.006
    rate_decay: Share = 0.95
    batch_size: PositiveInt = 128
    epochs: PositiveInt | None = None
    patience: PositiveInt | None = 10
    engine: Literal["loop", "trainer"] = "loop"
    accelerator: Literal["cpu", "gpu", "auto"] = "cpu"


class FederationSettings(Section):
    rounds: PositiveInt = 30
    local_epochs: PositiveInt = 1
    fraction: Share = 1.0
    patience: PositiveInt | None = None
    server_rate: PositiveFloat | None = None
    min_replies: Share = 0.5
    mu: NonNegativeFloat = 0.01
    beta_1: BelowOne = 0.9
    beta_2: BelowOne = 0.99
    tau: PositiveFloat = 0.001
    finetune_epochs: PositiveInt = 10
    finetune_rate_factor: PositiveFloat = 0.3


class TrackingSettings(Section):
    mode: Literal["offline", "online", "disabled"] = "offline"
    project: Text = "fl-energy"
    entity: Text | None = None


class Preparation(Section):
    """What turns a site's files into windows. All methods share it, and so are scored on the same rows."""

    data: DataSettings = DataSettings()
    split: SplitSettings = SplitSettings()
    features: FeatureSettings = FeatureSettings()
    window: PositiveInt = 24
    horizon: PositiveInt = 1


class Tunable(Section):
    """The sections that a method may override."""

    models: ModelSettings = ModelSettings()
    training: TrainingSettings = TrainingSettings()
    federation: FederationSettings = FederationSettings()


class MethodEntry(Tunable):
    """A method as the experiment file gives it: only the keys that it sets override the experiment's."""

    method: str
    label: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    @field_validator("method")
    @classmethod
    def _model_and_scheme(cls, value: str) -> str:
        name = value.strip().lower()
        if name not in BASELINE_LABELS and not re.fullmatch(r"[\w-]+:[\w-]+", name):
            raise ValueError("expected MODEL:SCHEME, such as lstm:fedavg")
        return name

    @field_serializer("models", "training", "federation")
    def _overrides_only(self, section: Section) -> dict[str, Any]:
        return section.model_dump(mode="json", exclude_unset=True)


class Method(Tunable):
    """A method with every setting decided. A baseline has no scheme."""

    label: str
    model: str
    scheme: str | None = None

    @property
    def epochs(self) -> int:
        """Unless told otherwise, a model trained in one place gets as many passes as a federated one."""
        return self.training.epochs or self.federation.rounds * self.federation.local_epochs


class Experiment(Tunable, Preparation):
    """Everything that a run depends on. `load_experiment` builds one and explains what is wrong with it."""

    name: Text | None = None
    methods: list[MethodEntry] = [
        MethodEntry(method=f"lstm:{scheme}") for scheme in ("local", "pooled", "fedavg", "finetune")
    ]
    seed: NonNegativeInt = 0
    runtime: Literal["ray", "flower", "inline"] = "ray"
    tracking: TrackingSettings = TrackingSettings()
    out: Path | None = None

    @field_validator("methods", mode="before")
    @classmethod
    def _split_on_commas(cls, value: Any) -> Any:
        return value.split(",") if isinstance(value, str) else value

    @model_validator(mode="after")
    def _labels_differ(self) -> Self:
        taken = set(BASELINE_LABELS)
        for method in self.trained_methods():
            if method.label in taken:
                raise ValueError(f"two methods are labelled {method.label!r}; give one a label of its own")
            taken.add(method.label)
        return self

    def trained_methods(self) -> list[Method]:
        """The methods asked for, without the baselines, which run anyway."""
        return [
            Method(
                label=entry.label or entry.method,
                model=entry.method.split(":")[0],
                scheme=entry.method.split(":")[1],
                models=_overridden(self.models, entry.models),
                training=_overridden(self.training, entry.training),
                federation=_overridden(self.federation, entry.federation),
            )
            for entry in self.methods
            if entry.method not in BASELINE_LABELS
        ]

    def preparation(self) -> Preparation:
        """The part that clients are sent. Each knows where its own files are."""
        sections = {name: getattr(self, name) for name in Preparation.model_fields}
        return Preparation.model_validate(sections | {"data": self.data.model_copy(update={"path": None})})


SectionT = TypeVar("SectionT", bound=Section)


def _overridden(base: SectionT, overrides: SectionT) -> SectionT:
    changes = {}
    for key in overrides.model_fields_set:
        value = getattr(overrides, key)
        changes[key] = _overridden(getattr(base, key), value) if isinstance(value, Section) else value
    return base.model_copy(update=changes)
