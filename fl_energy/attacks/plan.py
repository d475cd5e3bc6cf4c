"""Which attacks a method is open to, and the replay of it that they get."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fl_energy.attacks import giveaways
from fl_energy.attacks.findings import Finding
from fl_energy.attacks.inversion import invert_updates
from fl_energy.attacks.membership import infer_membership
from fl_energy.attacks.resending import Replay
from fl_energy.attacks.truth import FEWEST_STEPS, usual_day_of
from fl_energy.config.experiment import Method
from fl_energy.config.federation_settings import ClusteringSettings, FaultSettings
from fl_energy.config.schemes import CHRONOS, Sends
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.errors import InputError
from fl_energy.models.forecaster import single_threaded
from fl_energy.models.networks.network import VECTOR
from fl_energy.models.pretrained.forecasts import fill_in_for_training
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import PrivacyAccount
from fl_energy.runs.stored_models import ModelStore, by_cluster, load_weights
from fl_energy.runs.stored_run import StoredRun
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays
from fl_energy.training.task import Task

# These keep an audit within minutes. A secure sum has all its clients.
_MOST_CLIENTS, _MOST_WINDOWS = 10, 100_000
_ROUNDS = {Sends.WEIGHTS: 3, Sends.TREES: 10, Sends.SYNTHETIC_WINDOWS: 1}
_REPLAYS = {Sends.WEIGHTS: Replay.updates, Sends.TREES: Replay.trees, Sends.SYNTHETIC_WINDOWS: Replay.synthetic_windows}
_FAINT = 1e-4

Prepare = Callable[[list[str]], Mapping[str, PreparedSite]]


@dataclass
class MethodAudit:
    method: Method
    # What is attacked, and of how many clients.
    sends: Sends
    clients: int
    epsilon: float | None
    findings: list[Finding] = field(default_factory=list)
    # By attack: why it was not made.
    left_out: dict[str, str] = field(default_factory=dict)


def why_not(method: Method) -> str | None:
    """Why a method cannot be attacked."""
    if method.capabilities.pools_readings:
        return "it sends the readings themselves"
    if not _ROUNDS.keys() & method.capabilities.sends:
        return "it sends no weights, trees or synthetic windows"
    if method.algorithm:
        return "the attacks replay FedAvg, and would miss what its algorithm keeps or adds"
    return "attacks on adapters would take hours" if method.model == CHRONOS else None


def attack(run: StoredRun, label: str, prepare: Prepare) -> MethodAudit:
    paths, account = RunPaths(run.path), run.stored.finished[label].privacy
    asked = ModelStore(paths).task_as_asked(label)
    (sends,) = _ROUNDS.keys() & asked.method.capabilities.sends
    task = _replayed(asked, sends, account)
    client_of = _victims(run, asked.method)
    sites = {
        name: _with_latest(site, _MOST_WINDOWS // len(client_of)) for name, site in prepare(list(client_of)).items()
    }
    result = MethodAudit(asked.method, sends, len({*client_of.values()}), run.stored.finished[label].epsilon)
    with single_threaded():
        for site in sites.values():
            fill_in_for_training(site, task.preparation.quantiles)
        _carry_out(Replay(task, sites, client_of, _start(task, paths) if sends == Sends.WEIGHTS else {}), result)
    return result


def _carry_out(replay: Replay, result: MethodAudit) -> None:
    usual_day, task, play = usual_day_of(replay.sites.values()), replay.task, _REPLAYS[result.sends]
    if result.sends == Sends.WEIGHTS:
        try:
            result.findings.append(invert_updates(replay, usual_day))
        except InputError as error:
            result.left_out["inversion"] = str(error).rstrip(".")
    everything = {name: site.train for name, site in replay.sites.items()}
    members = {
        name: windows.sample(len(windows) // 2, derive_seed(task.seed, "members", name))
        for name, windows in everything.items()
    }
    # What the attacker trains itself has another order of windows, and all but no noise.
    quiet = task.method.privacy.but(epsilon=None, noise=_FAINT if task.method.privacy.on else None)
    own = replace(replay, task=task.with_method(privacy=quiet).but(seed=task.seed + 1))
    seen, reference = play(replay, members), play(own, everything)
    result.findings.append(infer_membership(replay, members, seen, reference, usual_day))
    if result.sends == Sends.TREES and result.clients < giveaways.FEWEST_CLIENTS:
        result.left_out["routine"] = f"it needs {giveaways.FEWEST_CLIENTS} clients"
    elif result.sends == Sends.TREES:
        result.findings.append(giveaways.read_routines(replay, seen, usual_day))
    elif result.sends == Sends.SYNTHETIC_WINDOWS and task.shape.window < FEWEST_STEPS:
        result.left_out["copies"] = "its windows have too few past readings"
    elif result.sends == Sends.SYNTHETIC_WINDOWS:
        result.findings.append(giveaways.find_copies(replay, members, seen, usual_day))


def _replayed(task: Task, sends: Sends, account: PrivacyAccount | None) -> Task:
    """A few rounds among all clients. Under privacy one, on which the attacker spends the whole run's epsilon."""
    method = task.method
    rounds = 1 if account else min(method.federation.rounds, _ROUNDS[sends])
    budget = {"epsilon": account.nominal_epsilon, "clip": account.clip, "repeatable": True} if account else {}
    federation = {"fraction": 1.0, "keep": "last", "tolerate": False, "deadline": None, "server_rate": None}
    # The attacker is given whole updates, which show at least as much as compressed ones.
    federation |= {"compression": None, "norm_bound": None}
    return task.but(schedule=task.schedule.but(refits=[])).with_method(
        scheme="fedavg" if sends == Sends.WEIGHTS else method.scheme,
        federation=method.federation.but(rounds=rounds, **federation),
        privacy=method.privacy.but(noise=None, round_epsilon=None, adaptive=False, **budget),
        clustering=ClusteringSettings(),
        faults=FaultSettings(),
    )


def _victims(run: StoredRun, method: Method) -> dict[str, str]:
    """The clients by site, spread evenly over the fleet."""
    clients = sorted({site.client for site in run.stored.sites.values()})
    count = method.cohort_size(len(clients)) if method.federation.secure else min(len(clients), _MOST_CLIENTS)
    chosen = {clients[place * len(clients) // count] for place in range(count)}
    return {name: site.client for name, site in run.stored.sites.items() if site.client in chosen}


def _with_latest(site: PreparedSite, windows: int) -> PreparedSite:
    if len(site.train) < 2:
        raise InputError(f"Site {site.features.series.site.name!r} has too few training windows to hold any out.")
    return replace(site, train=site.train.at(np.sort(site.train.origins)[-max(windows, 2) :]), refits=[])


def _start(task: Task, paths: RunPaths) -> Arrays:
    network = task.network.load_weights(by_cluster(load_weights(paths.shared_model(task.method.label)))[0])
    return {VECTOR: network.vector()} | ({} if task.method.privacy.on else network.buffers())
