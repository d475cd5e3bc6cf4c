"""The study file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from fl_energy.config.experiment import Experiment, MethodEntry, Tunable
from fl_energy.config.loading import checked, load_experiment, read_yaml, with_paths_from
from fl_energy.config.schemes import ZERO_SHOT, Feature
from fl_energy.config.values import Duration, Section, Text, as_list
from fl_energy.errors import InputError, listing

StudySource = Mapping[str, Any] | str | Path

Objective = Literal[
    "nrmse",
    "nmae",
    "nmse",
    "rmse",
    "mae",
    "mse",
    "maape",
    "r2",
    "skill",
    "nquantile_loss",
    "ncrps",
    "cost",
    "bytes",
    "seconds",
]
COSTS = ("bytes", "seconds")
MAXIMISED = ("r2", "skill")


def loss_sign(objective: str) -> int:
    """Times this, lower is better."""
    return -1 if objective in MAXIMISED else 1


class AshaSettings(Section):
    grace: PositiveInt = 3
    factor: Annotated[int, Field(ge=2)] = 2


class SearchSwarmSettings(Section):
    particles: Annotated[int, Field(ge=2)] = 6
    inertia: NonNegativeFloat = 0.4
    c1: NonNegativeFloat = 1.0
    c2: NonNegativeFloat = 1.8


class Resources(Section):
    cpus: PositiveFloat = 1
    gpus: NonNegativeFloat = 0


class StudySettings(Section):
    name: Text | None = None
    experiment: Any
    set: dict[str, Any] = {}
    space: Annotated[dict[str, Any], Field(min_length=1)]
    searcher: Literal["grid", "random", "tpe", "pso"] = "tpe"
    pso: SearchSwarmSettings = SearchSwarmSettings()
    objective: Annotated[list[Objective], BeforeValidator(as_list), Field(min_length=1, max_length=2)] = ["nrmse"]
    folds: PositiveInt = 1
    trials: PositiveInt | None = None
    time: Duration | None = None
    early_stopping: bool = True
    asha: AshaSettings = AshaSettings()
    resources: Resources = Resources()
    seed: NonNegativeInt = 0
    storage: Text | None = None
    address: Text | None = None
    out: Path | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.objective[0] in COSTS or len(self.objective) > len({*self.objective}):
            raise ValueError("the objective is an error, and may have a second one beside it, such as [nrmse, bytes]")
        if not (self.trials or self.time or self.searcher == "grid"):
            raise ValueError("the study has no budget; give --trials, or set trials or time")
        if self.prunes and (clash := {"training.loss", "training.huber_delta", "quantiles"} & {*self.space}):
            raise ValueError(f"losses cannot be compared across {listing(sorted(clash))}; set early_stopping: false")
        return self

    @property
    def prunes(self) -> bool:
        """With two objectives, a trial that is behind on one may still be on the front."""
        return self.early_stopping and len(self.objective) == 1


def load_study(source: StudySource, overrides: Mapping[str, Any]) -> tuple[StudySettings, Experiment]:
    """The study, and its base experiment. Overrides that start with `experiment.` are for the latter."""
    folder, place, content = Path(), "", dict(source) if isinstance(source, Mapping) else {}
    if not isinstance(source, Mapping):
        path = Path(source).expanduser()
        folder, place, content = path.parent, f"{source}: ", {"name": path.stem} | read_yaml(path)
    for_base = {
        key.removeprefix("experiment."): value for key, value in overrides.items() if key.startswith("experiment.")
    }
    study = checked(
        StudySettings, content, {key: overrides[key] for key in overrides if not key.startswith("experiment.")}, place
    )
    if isinstance(study.experiment, str | Path):
        base = load_experiment(folder / Path(study.experiment).expanduser(), study.set | for_base)
    elif isinstance(study.experiment, Mapping):
        base = checked(
            Experiment, with_paths_from(folder, study.experiment), study.set | for_base, f"{place}experiment: "
        )
    else:
        raise InputError(f"{place}experiment is {study.experiment!r}: expected an experiment file, or its keys.")
    if "seeds" in study.space:
        raise InputError(f"{place}every trial has the same seeds. Set them in the experiment, and not in the space.")
    if base.grid:
        raise InputError(f"{place}a study has its `space` in place of a grid. Move the grid's keys there.")
    if {"nquantile_loss", "ncrps"} & {*study.objective} and not base.quantiles:
        raise InputError(f"{place}the objective needs quantiles. Set them in the experiment.")
    if "cost" in study.objective and not base.prices.are_given:
        raise InputError(
            f"{place}the objective is the cost of the total's bid. Set `total` and `prices` in the experiment."
        )
    return study, _with_one_method(base, place)


def _with_one_method(base: Experiment, place: str) -> Experiment:
    """The method's overrides move to the top, where the space's keys reach them."""
    methods = base.trained_methods() + base.ensembles()
    if len(methods) != 1:
        raise InputError(
            f"{place}a study tunes one method, and the experiment has {len(methods)}. Choose one with "
            "'set: {methods: lstm:fedavg}', and list others to try under 'space: {methods: [...]}'."
        )
    (method,) = methods
    sections = {name: getattr(method, name) for name in Tunable.model_fields}
    # A yardstick has none of its own, but the methods that the space tries inherit it.
    if not method.privacy.on:
        sections["privacy"] = base.privacy if Feature.PRIVACY in method.capabilities.exempt_from else method.privacy
    rivals = [entry for entry in base.method_entries() if entry.method == ZERO_SHOT]
    return base.but(**sections, methods=[MethodEntry(method=f"{method.model}:{method.scheme}"), *rivals])
