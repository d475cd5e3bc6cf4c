"""Ways to train across sites. Every registered strategy is one too."""

from pathlib import Path

from fl_energy.config.experiment import ENSEMBLE
from fl_energy.config.registry import STRATEGIES
from fl_energy.errors import InputError, suggestion
from fl_energy.federation.aggregation import flower_strategies  # noqa: F401
from fl_energy.federation.aggregation.strategy_decorator import RESERVED_NAMES
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.schemes.averaging import Averaging, FaultTolerant
from fl_energy.federation.schemes.boosting import Boosting
from fl_energy.federation.schemes.clustered import Clustered
from fl_energy.federation.schemes.ditto import Ditto
from fl_energy.federation.schemes.finetune import Finetune
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.newcomer import Newcomer
from fl_energy.federation.schemes.one_shot import OneShot, PooledSample
from fl_energy.federation.schemes.param_averaging import ParamAveraging
from fl_energy.federation.schemes.pooled import Pooled
from fl_energy.federation.schemes.scheme import Scheme
from fl_energy.training.task import Task

_SCHEMES: dict[str, type[Scheme]] = {
    "local": Local,
    "pooled": Pooled,
    "fault-tolerant": FaultTolerant,
    "finetune": Finetune,
    "boosting": Boosting,
    "param-averaging": ParamAveraging,
    "ditto": Ditto,
    "one-shot": OneShot,
    "pooled-sample": PooledSample,
    "join": Newcomer,
}
RESERVED_NAMES.update([*_SCHEMES, ENSEMBLE])


def all_schemes() -> dict[str, type[Scheme]]:
    return _SCHEMES | dict.fromkeys(STRATEGIES.entries, Averaging)


def scheme_of(name: str | None) -> type[Scheme]:
    """A stored run may name a strategy that is not loaded."""
    return _SCHEMES.get(str(name), Averaging)


def build_scheme(link: Link, task: Task, checkpoints: Path) -> Scheme:
    method = task.method
    scheme, faults, federation = scheme_of(method.scheme), method.faults, method.federation
    link.tolerant = bool(
        scheme.tolerates_failures or federation.tolerate or federation.deadline or faults.dropouts or faults.stragglers
    )
    for name in faults.garbage:
        if name not in link.clients.values():
            raise InputError(f"faults.garbage: there is no client {name!r}. {suggestion(name, link.clients.values())}")
    return Clustered(link, task, checkpoints, scheme) if method.clustering.by else scheme(link, task, checkpoints)
