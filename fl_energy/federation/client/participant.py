"""A client: the sites it holds, and the actions it performs on request."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from fl_energy.config.data_settings import Preparation
from fl_energy.config.schemes import CHRONOS, Sends
from fl_energy.data.features.fresh_series import asking_for, read_as_before, without_inputs
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.series.site_series import SiteSeries, load_series
from fl_energy.data.series.sources import Findings
from fl_energy.data.sites.catalog import Site
from fl_energy.data.windows.prepared import PreparedSite, prepare_site
from fl_energy.data.windows.schedule import Schedule
from fl_energy.data.windows.windows import Windows
from fl_energy.errors import Refusal
from fl_energy.evaluation.disclosure import Discretion
from fl_energy.federation.client.disk_arrays import on_disk
from fl_energy.federation.policy.gate import Gate
from fl_energy.federation.policy.permissions import Permissions, permissions_of
from fl_energy.federation.policy.reading import Reader, allowed_series, check_layout, with_owners_format
from fl_energy.federation.protocol.messages import Content, MessageType, ReplyT, RequestT, SiteRequest, TaskRequest
from fl_energy.federation.secure.summand import Summand
from fl_energy.models.pretrained.forecasts import fill_in_for_training
from fl_energy.runs.inherited import Inherited
from fl_energy.runs.ledger_file import LEDGER
from fl_energy.runs.paths import RunPaths, machine_home
from fl_energy.runs.site_home import SiteHome
from fl_energy.runs.site_ledger import Ledger
from fl_energy.runs.site_log import LOG
from fl_energy.runs.stored_models import fit_paths, stored_public, stored_tick
from fl_energy.runs.stored_neighbours import with_stored_mean
from fl_energy.storage import read_json, safe_name
from fl_energy.training.networks.scheduling import Training
from fl_energy.training.task import Task

T = TypeVar("T")


@dataclass(frozen=True)
class ClientSettings:
    """A client's own side of a run. No message can change it."""

    name: str
    sites: list[Site]
    paths: RunPaths
    may_pool: bool
    # It runs on a machine of its own, and `paths` is relative to that machine's home for fl_energy.
    remote: bool = False
    # It serves a study's trials, and forgets each one's state on request.
    scratch: bool = False
    inherited: Inherited | None = None
    # Of a remote client: its policy, if that is not where its machine keeps one.
    policy: Path | None = None
    # Where the pretrained model's forecasts are kept, if not among its checkpoints.
    forecasts: Path | None = None
    # Of a node: the readings and the weather as its owner names them.
    files: tuple[Path, Path | None] | None = None
    # No other client has the same home.
    has_own_home: bool = False
    # Those of its sites that sit out an update, and are not among `sites`.
    resting: tuple[Site, ...] = ()
    # Of a large fleet: the folder for its readings and windows, which would not fit in memory.
    overflow: Path | None = None

    @property
    def home(self) -> SiteHome:
        return SiteHome(machine_home() if self.has_own_home else machine_home() / "clients" / safe_name(self.name))

    def in_its_update(self) -> "ClientSettings":
        """Once a remote client has been handed its old models, only the sites that take part are left."""
        if not (self.remote and (paths := RunPaths(machine_home() / self.paths.root)).handover.exists()):
            return self
        stored = read_json(paths.handover)
        sites = [site for site in self.sites if site.name in stored["sites"]]
        inherited = Inherited(paths, Layout.model_validate(stored["layout"]))
        return replace(
            self, sites=sites, inherited=inherited, resting=tuple(one for one in self.sites if one not in sites)
        )

    @property
    def log(self) -> Path:
        return (machine_home() if self.remote else self.paths.root) / LOG


class SiteCache:
    """A client's readings and windows, kept from message to message and from seed to seed."""

    def __init__(self, sites: list[Site], inherited: Inherited | None = None, overflow: Path | None = None) -> None:
        self.sites, self._inherited, self._overflow = {site.name: site for site in sites}, inherited, overflow
        self.paths: RunPaths | None = None
        self._permissions: Permissions | None = None
        self._series: dict[str, tuple[Preparation, SiteSeries]] = {}
        self._prepared: dict[str, tuple[object, PreparedSite]] = {}

    def hold_to(self, permissions: Permissions) -> None:
        if permissions != self._permissions:
            self._permissions, self._series, self._prepared = permissions, {}, {}

    def forget_windows(self) -> None:
        self._prepared = {}

    def series(self, name: str, preparation: Preparation) -> SiteSeries:
        # A study varies these, and none of them bears on reading.
        split = preparation.split.model_copy(update={"fold": None})
        preparation = preparation.model_copy(
            update={"window": min(preparation.window, 1), "quantiles": [], "split": split}
        )
        if self._series.get(name, ())[:1] != (preparation,):
            tick = stored_tick(self.paths, name) if self.paths else None
            read = self._inherited.series if self._inherited else partial(load_series, tick=tick)
            self._series[name] = preparation, self._to_keep(self._allowed(self.sites[name], preparation, read))
        return self._series[name][1]

    def fresh(self, name: str, preparation: Preparation, layout: Layout, profile: Profile) -> SiteSeries:
        """After the run: the readings as they are now, without those that cannot be true."""
        bare, preparation = without_inputs(layout, preparation)
        return self._allowed(
            self.sites[name].but(weather=None),
            asking_for(bare, preparation),
            lambda site, allowed: read_as_before(site, profile, bare, allowed),
            profile.findings,
        )

    def _allowed(
        self, site: Site, preparation: Preparation, read: Reader, earlier: Findings | None = None
    ) -> SiteSeries:
        if self._permissions is None:
            return read(site, preparation)
        return allowed_series(self._permissions, site, preparation, read, earlier)

    def _to_keep(self, value: T) -> T:
        return on_disk(value, self._overflow) if self._overflow else value

    def inherited_profile(self, name: str) -> Profile | None:
        return self._inherited.profile(name) if self._inherited else None

    def prepared(
        self, name: str, preparation: Preparation, layout: Layout, schedule: Schedule, paths: RunPaths
    ) -> PreparedSite:
        kept = self._prepared.get(name)
        if kept and kept[0] == (preparation, layout, schedule):
            site = kept[1]
        else:
            series, public = self.series(name, preparation), stored_public(paths, layout, preparation)
            if self._permissions:
                check_layout(self._permissions, layout, series)
            series = with_stored_mean(series, layout, paths)
            site = prepare_site(series, layout, preparation, schedule, public, self.inherited_profile(name))
            if self._permissions:
                self._permissions.check_rows(site)
            site = self._to_keep(site)
        # With the latest objects, the next comparison ends at their identity.
        self._prepared[name] = (preparation, layout, schedule), site
        return site


class Participant:
    """A client in one run. All that must last, but for the cache, is on disk."""

    def __init__(self, settings: ClientSettings, cache: SiteCache | None = None) -> None:
        self.settings = settings
        self.paths = RunPaths(machine_home() / settings.paths.root) if settings.remote else settings.paths
        self.cache = cache or SiteCache(settings.sites, settings.inherited)
        self.sites, self.cache.paths = self.cache.sites, self.paths
        # Only a client on its own machine has one.
        self.gate: Gate | None = None
        self._summand: Summand | None = None

    def admit(self, request: SiteRequest | TaskRequest, sends: Sends) -> SiteRequest | TaskRequest:
        """The request, with the owner's format of the files. `paths` become those of its fit.

        The policy is read for every message, so that a change holds at once.
        """
        if self.settings.remote:
            permissions = permissions_of(self.settings.name, self.settings.policy)
            self.gate = Gate(
                permissions, Ledger(machine_home() / LEDGER), self.settings.sites, self.settings.paths.root.parent.name
            )
            if (data := with_owners_format(permissions.policy, request.preparation.data)) != request.preparation.data:
                request = request.prepared_by(request.preparation.but(data=data))
            self.gate.admit(request, sends)
            self.cache.hold_to(permissions)
        if isinstance(request, TaskRequest):
            self.paths = fit_paths(request.task, self.paths)
            self.sites = {
                name: one for name, one in self.cache.sites.items() if not request.task.schedule.is_young(name)
            }
        return request

    def fingerprint(self, plain: str, known: Collection[str]) -> str:
        return self.gate.fingerprint(plain, known) if self.gate else plain

    def discretion(self, task: Task, site: PreparedSite, windows: Windows) -> Discretion:
        asked = Discretion(coarse=bool(task.preparation.discreet), diagnostics=not task.withholds)
        return self.gate.discretion(asked, site.features, windows.origins) if self.gate else asked

    def may_send_logs(self, request: SiteRequest | TaskRequest) -> bool:
        """What a plug-in logs could be anything, and takes neither noise nor masks."""
        if not isinstance(request, TaskRequest) or request.task.withholds or request.task.method.federation.secure:
            return False
        policy = self.gate.permissions.policy if self.gate else None
        return policy is None or (policy.diagnostics and not policy.coarse_scores)

    def summand(self) -> Summand:
        """It is read from disk once for each message."""
        self._summand = self._summand or Summand(self.paths.sum_secrets(self.settings.name), self.settings.remote)
        return self._summand

    def prepared(self, task: Task) -> dict[str, PreparedSite]:
        return {name: self.prepared_site(name, task.preparation, task.layout, task.schedule) for name in self.sites}

    def prepared_site(self, name: str, preparation: Preparation, layout: Layout, schedule: Schedule) -> PreparedSite:
        site = self.cache.prepared(name, preparation, layout, schedule, self.paths)
        if layout.pretrained:
            folder = self.settings.forecasts or self.paths.pretrained_forecasts
            fill_in_for_training(site, preparation.quantiles, folder / safe_name(name))
        return site

    def take_on(self, request: TaskRequest) -> tuple[Task, dict[str, PreparedSite]]:
        """The sites have the periods of the request's fit."""
        task = request.task
        sites = {name: site.of_fit(task.fit) for name, site in self.prepared(task).items()}
        if not task.holds_out:
            sites = {name: site.training_on_validation_too() for name, site in sites.items()}
        if task.method.model == CHRONOS:
            sites = {name: site.as_contexts() for name, site in sites.items()}
        return task, sites

    def require_pooling(self) -> None:
        if not self.settings.may_pool:
            raise Refusal(f"Client {self.settings.name!r} does not pool its readings. Drop the pooled method.")


# An action that trains networks is a generator, so that its epochs can run together with other clients'.
Action = Callable[[Participant, RequestT], ReplyT | Training[ReplyT]]

ACTIONS: dict[str, Action[Any, Content]] = {}
MESSAGE_TYPES: dict[str, MessageType] = {}


def answers(kind: MessageType[RequestT, ReplyT]) -> Callable[[Action[RequestT, ReplyT]], Action[RequestT, ReplyT]]:
    """Register how clients answer a type of message, so that a scheme's two halves can share one file."""

    def register(action: Action[RequestT, ReplyT]) -> Action[RequestT, ReplyT]:
        if ACTIONS.setdefault(kind.name, action) is not action:
            raise ValueError(f"Two client actions answer {kind.name!r}")
        MESSAGE_TYPES[kind.name] = kind
        return action

    return register
