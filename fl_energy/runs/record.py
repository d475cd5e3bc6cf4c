"""run.json, typed. docs/reference/run-folder.md describes it."""

import platform
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_serializer, field_validator, model_validator

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import as_stored
from fl_energy.config.registry import Registered
from fl_energy.data.features.layout import Layout
from fl_energy.data.sites.catalog import Site
from fl_energy.data.windows.schedule import Schedule, beside_layout, within_layout
from fl_energy.errors import broken_file
from fl_energy.storage import read_json, write_json

RECORD = "run.json"
# A folder of several seeds has a record of this name, without sites and methods.
SEEDS_RECORD = "seeds.json"
_PACKAGES = ("fl-energy", "flwr", "ray", "torch", "pytorch-lightning", "numpy", "pandas", "pvlib", "wandb")

_version = cache(version)

Status = Literal["running", "interrupted", "failed", "complete"]


class Entry(BaseModel):
    """Only the keys that were set are written, so a record is stored as it was read."""

    model_config = ConfigDict(extra="allow", frozen=True)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_json(path))
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise broken_file(path, f"is damaged ({place}: {problem['msg']})") from None

    def save(self, path: Path) -> None:
        write_json(path, self.as_json())


class SiteRecord(Entry):
    # By period: its first and last stamp.
    periods: dict[str, list[str]]
    windows: dict[str, int]
    read_as: list[str]
    counts: dict[str, int]
    normalised_by: str
    client: str
    # Its scalers, personal models and predictions are on a machine of its own.
    remote: bool
    fingerprint: str
    target: str
    # The zone of its local days, and which end of its interval a stamp marks.
    zone: str | None = None
    stamps: str | None = None
    # Of a remote site whose client sat out an update: the run in whose folder it has its models.
    models_in: str | None = None
    group: str | None = None
    # As sites.csv describes it, for a simulated clock.
    device: dict[str, float] = {}


class PrivacyAccount(Entry):
    mode: str
    nominal_epsilon: float
    round_epsilon: float
    noise: float
    clip: float
    releases: int
    neighbours: str
    repeatable: bool
    budget_ended_training: bool
    # The clients added the noise, and the server saw only its sum.
    in_shares: bool = False
    reading_epsilon: float | None = None
    day_epsilon: float | None = None
    # Of an update: the part of `nominal_epsilon` that the run and the updates before it have spent.
    earlier_epsilon: float | None = None


class Clustering(Entry):
    by: str
    # By client.
    clusters: dict[str, int]
    silhouettes: dict[str, float]
    # Of repeated searches: whether they bore out any groups.
    stable: bool | None = None


class SharedRounds(Entry):
    """Rounds that another method played. Their seconds, bytes and epsilon are in both entries, and were spent once."""

    method: str
    rounds: int


class Spent(Entry):
    """A private method's account up to an update."""

    epsilon: float | None
    delta: float | None
    privacy: PrivacyAccount

    def added_to(self, details: dict[str, Any]) -> dict[str, Any]:
        """The same readings may be in both, so epsilons and deltas add up. A guarantee needs one in each."""
        account, before = dict(details["privacy"]), self.privacy.as_json()
        for key in ("nominal_epsilon", "releases", "reading_epsilon", "day_epsilon"):
            if key in account:
                account[key] += before[key]
        account["earlier_epsilon"] = before["nominal_epsilon"]
        account["repeatable"] |= before["repeatable"]
        total = {key: value for key, value in details.items() if key not in ("epsilon", "delta")} | {"privacy": account}
        if self.epsilon is None or self.delta is None or "epsilon" not in details:
            return total
        return total | {"epsilon": self.epsilon + details["epsilon"], "delta": self.delta + details["delta"]}


class SiteUpdate(Entry):
    """The nRMSE of two models on the newest days, which neither had trained on. A newcomer has no old one."""

    old: float | None
    new: float
    # The old one beat even the model that had trained on those days.
    kept_old: bool


class FinishedMethod(Entry):
    model: str
    scheme: str | None
    status: Literal["complete"]
    seconds: float
    rounds: int
    bytes_up: int
    bytes_down: int
    epsilon: float | None
    delta: float | None
    seconds_per_prediction: float
    validation_nrmse: float
    validation_nquantile_loss: float | None = None
    privacy: PrivacyAccount | None = None
    clustering: Clustering | None = None
    lambdas: dict[str, float | None] = {}
    distances: dict[str, list[float]] = {}
    missed: dict[str, dict[str, list[int]]] = {}
    void_rounds: list[int] = []
    unscored: list[str] = []
    diverged_in_round: int | None = None
    simulated_seconds: float | None = None
    attackers: list[str] = []
    # By client: its update's distance from the median one, over the usual distance; the mean over rounds.
    outliers: dict[str, float] = {}
    shared_model_of: str | None = None
    shared_rounds: SharedRounds | None = None
    diagnostics: dict[str, Any]
    # By site.
    update: dict[str, SiteUpdate] = {}

    @property
    def validation_loss(self) -> float:
        """What a method is chosen by."""
        return self.validation_nrmse if self.validation_nquantile_loss is None else self.validation_nquantile_loss


class FailedMethod(Entry):
    model: str
    scheme: str | None
    status: Literal["failed"]
    error: str
    epsilon: float | None = None
    delta: float | None = None
    privacy: PrivacyAccount | None = None


class JoinedFrom(Entry):
    run: str
    method: str


class UpdatedFrom(Entry):
    run: str
    # Forecasts keep their default method.
    default: str | None
    # The sites that take part, with their files.
    files: list[Site]
    # Those that could not, and so keep the models that they had.
    resting: dict[str, SiteRecord]
    notes: list[str]
    # By private method.
    spent: dict[str, Spent]


class PluginUsed(Entry):
    kind: str
    name: str
    # A file's name or a module's, for people. It is never imported.
    origin: str


class CellOf(Entry):
    grid: str
    name: str
    # The one method that runs here. None for the baselines.
    label: str | None
    # What else its result depends on: digests of plug-ins, and the paths that the grid varies.
    beside: dict[str, str]


class WithSettings(BaseModel):
    config: Experiment

    @field_validator("config", mode="before")
    @classmethod
    def _as_they_began(cls, config: Any) -> Any:
        return as_stored(config) if isinstance(config, dict) else config

    @field_serializer("config")
    def _every_setting(self, config: Experiment) -> dict[str, Any]:
        """Defaults too: a run keeps the settings that it began with."""
        return config.model_dump(mode="json")


class RunRecord(Entry, WithSettings):
    id: str
    status: Status
    started: str
    config: Experiment
    versions: dict[str, str]
    sites: dict[str, SiteRecord]
    methods: dict[str, FinishedMethod | FailedMethod]
    error: str | None = None
    # The sites with too few days for any period, which have only the pretrained model.
    young: dict[str, SiteRecord] = {}
    # Known once the sites have been surveyed.
    layout: Layout | None = None
    schedule: Schedule = Schedule()
    warnings: list[str] = []
    joined: JoinedFrom | None = None
    updated: UpdatedFrom | None = None
    plugins: list[PluginUsed] = []
    # Of one seed among several: the id of them all.
    group: str | None = None
    # Of a run among a hub's nodes. By client: the id of its key.
    members: dict[str, str] = {}
    cell: CellOf | None = None

    def as_json(self) -> dict[str, Any]:
        return within_layout(super().as_json())

    @model_validator(mode="before")
    @classmethod
    def _as_it_began(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return beside_layout(stored) if isinstance(stored.get("config"), dict) else stored

    @classmethod
    def begin(cls, experiment: Experiment, plugins: Sequence[Registered], **more: Any) -> Self:
        return cls(
            **more,
            id=uuid.uuid4().hex[:8],
            status="running",
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            config=experiment,
            versions={"python": platform.python_version()} | {name: _version(name) for name in _PACKAGES},
            sites={},
            methods={},
            plugins=[PluginUsed(kind=one.kind, name=one.name, origin=str(one.origin)) for one in plugins],
        )

    @property
    def finished(self) -> dict[str, FinishedMethod]:
        return {label: entry for label, entry in self.methods.items() if isinstance(entry, FinishedMethod)}

    @property
    def family(self) -> str:
        """The id of all that see one copy of a node's readings."""
        return self.cell.grid if self.cell else self.group or self.id

    @property
    def failures(self) -> list[str]:
        return [entry.error for entry in self.methods.values() if isinstance(entry, FailedMethod)]

    @property
    def local_sites(self) -> dict[str, SiteRecord]:
        """Those whose scalers, models and predictions are in the run folder."""
        return {name: site for name, site in self.sites.items() if not site.remote}

    @property
    def sites_with_models(self) -> dict[str, SiteRecord]:
        """In the run folder: also the young ones, and those that sat out an update."""
        return {name: site for name, site in self.every_site.items() if not site.remote}

    @property
    def every_site(self) -> dict[str, SiteRecord]:
        return dict(sorted((self.sites | self.young | (self.updated.resting if self.updated else {})).items()))

    @property
    def far_sites(self) -> dict[str, SiteRecord]:
        return {name: site for name, site in self.every_site.items() if site.remote}

    @property
    def active_members(self) -> dict[str, str]:
        """Without those that sit out an update."""
        absent = {site.client for site in self.updated.resting.values() if site.models_in} if self.updated else ()
        return {client: key for client, key in self.members.items() if client not in absent}

    @property
    def zoned(self) -> bool:
        """Whether its stamps have a time zone."""
        periods = next(iter(self.every_site.values())).periods
        return datetime.fromisoformat(next(iter(periods.values()))[0]).tzinfo is not None

    @property
    def is_untested(self) -> bool:
        """All its sites are young."""
        return bool(self.young and not self.sites)

    @property
    def fingerprints(self) -> dict[str, str]:
        return {name: site.fingerprint for name, site in (self.sites | self.young).items()}

    @property
    def validation_days(self) -> float:
        periods = (map(datetime.fromisoformat, site.periods["validation"]) for site in self.sites.values())
        return (fmean((last - first).total_seconds() for first, last in periods) + self.step_seconds) / 86400

    @property
    def step_seconds(self) -> float:
        assert self.layout is not None
        return self.layout.step_seconds
