"""The experiment schema."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PrivateAttr,
    field_serializer,
    field_validator,
    model_validator,
)

from fl_energy.config.axes import Axes
from fl_energy.config.data_settings import Preparation, PriceSettings
from fl_energy.config.defaults import usual_methods, with_defaults
from fl_energy.config.federation_settings import (
    ClusteringSettings,
    ClusterSettings,
    DeviceSettings,
    FaultSettings,
    FederationSettings,
    OneShotSettings,
    PrivacySettings,
)
from fl_energy.config.model_settings import ModelSettings, PretrainedSettings, TrainingSettings
from fl_energy.config.schemes import CHRONOS, ENSEMBLE, ZERO_SHOT, Capabilities, Feature, Sends, capabilities_of
from fl_energy.config.tracking_settings import TrackingSettings
from fl_energy.config.values import Names, PluginSections, Section, Seeds, Text, as_list
from fl_energy.errors import listing

CLIMATOLOGY = "climatology"
BASELINE_LABELS = ("persistence", "seasonal-naive", "clear-sky", CLIMATOLOGY)
_UNTRAINED = (*BASELINE_LABELS, ENSEMBLE, ZERO_SHOT)
_SECTION_OF = {Feature.CLUSTERING: "clustering", Feature.PRIVACY: "privacy", Feature.FAULTS: "faults"}
_SENT_TO_CLUSTER = {"updates": {Sends.WEIGHTS}, "hyperparameters": {Sends.SETTINGS}, None: set()}


class Tunable(Section):
    """The sections that a method may override."""

    models: ModelSettings = ModelSettings()
    strategies: PluginSections = PluginSections()
    algorithms: PluginSections = PluginSections()
    callbacks: PluginSections = PluginSections()
    training: TrainingSettings = TrainingSettings()
    federation: FederationSettings = FederationSettings()
    clustering: ClusteringSettings = ClusteringSettings()
    one_shot: OneShotSettings = OneShotSettings()
    privacy: PrivacySettings = PrivacySettings()
    faults: FaultSettings = FaultSettings()
    devices: DeviceSettings = DeviceSettings()


class MethodEntry(Tunable):
    """A method as the experiment file gives it: only the keys that it sets override the experiment's."""

    method: str
    label: Text | None = None
    members: Annotated[Names, Field(min_length=2)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    @field_validator("method")
    @classmethod
    def _model_and_scheme(cls, value: str) -> str:
        name = value.strip().lower()
        if name not in _UNTRAINED and not re.fullmatch(r"[\w-]+:[\w-]+", name):
            raise ValueError("expected MODEL:SCHEME, such as lstm:fedavg")
        return name

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.members and self.method != ENSEMBLE:
            raise ValueError("only an ensemble has members")
        keys = [key for key in Tunable.model_fields if getattr(self, key).model_fields_set]
        if self.method == ENSEMBLE and keys:
            raise ValueError(f"an ensemble trains nothing, so set {keys[0]} for its members")
        if self.method == ZERO_SHOT and (keys or self.label):
            raise ValueError(f"{ZERO_SHOT} trains nothing and keeps its label; its settings are under `pretrained`")
        return self

    @field_serializer(*Tunable.model_fields)
    def _overrides_only(self, section: Section) -> dict[str, Any]:
        return section.model_dump(mode="json", exclude_unset=True)


class Method(Tunable):
    """A method with every setting decided. A baseline has no scheme."""

    label: str
    model: str
    scheme: str | None = None
    # The label of an earlier method that plays the very same rounds of FedAvg.
    rounds_of: str | None = None
    # Of an ensemble: their labels.
    members: list[str] = []
    # In a run with neighbours: the label of the method that forecasts where their mean is lacking.
    fallback: str | None = None
    # Its scheme names an algorithm, and not a strategy, of which the clients know nothing.
    algorithm: bool = False

    @property
    def is_trained(self) -> bool:
        return self.scheme not in (None, ENSEMBLE) and not self.is_zero_shot

    @property
    def is_zero_shot(self) -> bool:
        """The pretrained model as it is."""
        return f"{self.model}:{self.scheme}" == ZERO_SHOT

    @property
    def capabilities(self) -> Capabilities:
        return capabilities_of(self.scheme)

    @property
    def sends(self) -> set[Sends]:
        """Beside what every method sends. Under privacy, losses are withheld."""
        own = {*self.capabilities.sends} - ({Sends.LOSSES} if self.privacy.on else set())
        return own | _SENT_TO_CLUSTER[self.clustering.by]

    @property
    def adds_shares_of_noise(self) -> bool:
        return self.federation.secure and self.privacy.on and self.privacy.mode == "site"

    def cohort_size(self, clients: int) -> int:
        """How many of them train in a round."""
        return max(round(self.federation.fraction * clients), 1)

    @property
    def epochs(self) -> int:
        """Unless told otherwise, a model trained in one place gets as many passes as a federated one."""
        return self.training.epochs or self.federation.rounds * self.federation.local_epochs


AS_PRETRAINED = Method(label=ZERO_SHOT, model=CHRONOS, scheme="zero-shot")


class Experiment(Tunable, Preparation):
    """Everything that a run depends on. `load_experiment` builds one and explains what is wrong with it."""

    name: Text | None = None
    methods: list[MethodEntry] | None = None
    climatology: bool | None = None
    model: Text | None = None
    pretrained: PretrainedSettings = PretrainedSettings()
    prices: PriceSettings = PriceSettings()
    plugins: Annotated[list[Path], BeforeValidator(as_list)] = []
    seed: NonNegativeInt = 0
    seeds: Seeds | None = None
    grid: Axes = {}
    runtime: Literal["ray", "flower", "inline"] = "ray"
    cluster: ClusterSettings = ClusterSettings()
    tracking: TrackingSettings = TrackingSettings()
    out: Path | None = None
    # With a grid, the fields are those of its first point, and these are the keys as the user gave them.
    _as_given: dict[str, Any] | None = PrivateAttr(None)

    @field_validator("methods", mode="before")
    @classmethod
    def _split_on_commas(cls, value: Any) -> Any:
        return value.split(",") if isinstance(value, str) else value

    @field_validator("pretrained", mode="before")
    @classmethod
    def _is_no_switch(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("expected keys under it; the switch is features.pretrained")
        return value

    @model_validator(mode="before")
    @classmethod
    def _defaults_that_follow_other_settings(cls, content: Any) -> Any:
        return with_defaults(content) if isinstance(content, dict) else content

    @model_validator(mode="after")
    def _labels_differ(self) -> Self:
        # Climatology gives way to a method of that label.
        taken = {*BASELINE_LABELS} - {CLIMATOLOGY} | {one.label for one in self.zero_shot()}
        for method in self.trained_methods() + self.ensembles() + self.without_neighbours():
            if method.label in taken:
                raise ValueError(f"two methods are labelled {method.label!r}; give one a label of its own")
            taken.add(method.label)
        return self

    @model_validator(mode="after")
    def _seeds_differ(self) -> Self:
        if self.seeds and self.seed:
            raise ValueError("both seed and seeds are set; keep one")
        if self.seeds and len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds names a seed twice, which would understate the deviation; keep one of each")
        return self

    @model_validator(mode="after")
    def _pretrained_sees_readings(self) -> Self:
        if self.zero_shot() and self.window == 0:
            raise ValueError("a window of 0 uses no readings, and a pretrained model needs them; raise it")
        return self

    @model_validator(mode="after")
    def _total_has_what_it_needs(self) -> Self:
        if self.prices.are_given and not self.total:
            raise ValueError("prices give the total its bid; add --total, or drop them")
        if self.total and len(self.quantiles) < 2:
            raise ValueError("a total is calibrated from the sites' intervals; give two --quantiles or more")
        return self

    def at_address(self, address: str | None) -> Self:
        return self.but(cluster=self.cluster.but(address=address))

    def method_entries(self) -> list[MethodEntry]:
        if self.methods is not None:
            return self.methods
        return [MethodEntry(method=one) for one in usual_methods(self, self.privacy.on, self.federation.secure)]

    def trained_methods(self) -> list[Method]:
        """The methods asked for, without the baselines, which run anyway."""
        return [self._decided(entry) for entry in self.method_entries() if entry.method not in _UNTRAINED]

    def zero_shot(self) -> list[Method]:
        """What any use of a pretrained model adds to a run: that model as it is."""
        named = any(entry.method == ZERO_SHOT for entry in self.method_entries())
        used = named or self.features.pretrained or any(one.model == CHRONOS for one in self.trained_methods())
        return [AS_PRETRAINED] * used

    def without_neighbours(self) -> list[Method]:
        """What a run with neighbours adds: each of its models as a site would train it on its own."""
        local: dict[str, Method] = {}
        for one in reversed(self.trained_methods() if self.features.neighbours else []):
            if one.scheme == "local" or local.get(one.model, one).scheme != "local":
                local[one.model] = one
        alone = {"scheme": "local", "clustering": ClusteringSettings(), "faults": FaultSettings()}
        return [one.but(label=label_without_neighbours(model), **alone) for model, one in sorted(local.items())]

    def baselines(self, usual: list[str]) -> list[Method]:
        """`usual` are those that the sites can always give."""
        named = any(entry.method == CLIMATOLOGY for entry in self.method_entries())
        taken = CLIMATOLOGY in (method.label for method in self.trained_methods() + self.ensembles())
        usually = bool(self.quantiles) or self.looks_far
        wanted = (named or (usually if self.climatology is None else self.climatology)) and not taken
        return [Method(label=name, model=name) for name in usual + [CLIMATOLOGY] * wanted]

    def ensembles(self) -> list[Method]:
        """By default of all trained methods that pool no readings, and of the pretrained model."""
        trained, found = {method.label: method for method in self.trained_methods() + self.zero_shot()}, []
        for entry in (entry for entry in self.method_entries() if entry.method == ENSEMBLE):
            members = entry.members or [label for label, one in trained.items() if not one.capabilities.pools_readings]
            for label in members:
                if label not in trained:
                    raise ValueError(f"the ensemble's member {label!r} is none of the methods: {listing(trained)}")
            if len({*members}) < max(len(members), 2):
                raise ValueError("an ensemble needs two methods that pool no readings, or two different `members`")
            # What sites tell about it is as limited as for its most private member.
            privacy = max((trained[label].privacy for label in members), key=lambda one: one.on)
            label = entry.label or ENSEMBLE
            found.append(Method(label=label, model=ENSEMBLE, scheme=ENSEMBLE, members=members, privacy=privacy))
        return found

    def _decided(self, entry: MethodEntry) -> Method:
        model, scheme = entry.method.split(":")
        model = self.model or model
        sections = {name: _overridden(getattr(self, name), getattr(entry, name)) for name in Tunable.model_fields} | {
            name: getattr(entry, name)
            for one, name in _SECTION_OF.items()
            if one in capabilities_of(scheme).exempt_from
        }
        # Checked again, because an override may clash with what it inherits.
        dumped = {name: section.model_dump() for name, section in sections.items()}
        return Method(label=entry.label or f"{model}:{scheme}", model=model, scheme=scheme, **dumped)

    @property
    def is_private(self) -> bool:
        return self.privacy.on or any(method.privacy.on for method in self.trained_methods())

    @property
    def is_discreet(self) -> bool:
        # Settings that were stored before `selection` existed have false where nothing was set.
        if self.discreet or (self.discreet is not None and self.split.selection != "mean-over-leads"):
            return self.discreet
        # A stored run that was scored in full before goes on so.
        return self.is_private and self.split.same_rows

    def preparation(self) -> Preparation:
        """The part that clients are sent. Each knows where its own files are."""
        sections = {name: getattr(self, name) for name in Preparation.model_fields}
        sections["discreet"] = self.is_discreet
        return Preparation.model_construct(**sections).with_data(path=None, weather=None, clients={})


def label_without_neighbours(model: str) -> str:
    return f"{model}:local (no neighbours)"


SectionT = TypeVar("SectionT", bound=Section)


def _overridden(base: SectionT, overrides: SectionT) -> SectionT:
    changes = {
        name: (base.model_extra or {}).get(name, {}) | keys for name, keys in (overrides.model_extra or {}).items()
    }
    for key in overrides.model_fields_set - set(changes):
        value = getattr(overrides, key)
        changes[key] = _overridden(getattr(base, key), value) if isinstance(value, Section) else value
    return base.model_copy(update=changes)
