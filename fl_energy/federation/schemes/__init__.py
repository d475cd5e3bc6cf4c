"""Ways to train across sites. A new one is a module with a Scheme and a line in SCHEMES."""

from pathlib import Path

from fl_energy.errors import InputError, suggestion
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.schemes.boosting import Boosting
from fl_energy.federation.schemes.clustered import Clustered
from fl_energy.federation.schemes.ditto import Ditto
from fl_energy.federation.schemes.fault_tolerant import FaultTolerant
from fl_energy.federation.schemes.fedavg import FedAvg
from fl_energy.federation.schemes.fedmedian import FedMedian
from fl_energy.federation.schemes.fedopt import FedAdam, FedYogi
from fl_energy.federation.schemes.fedprox import FedProx
from fl_energy.federation.schemes.finetune import Finetune
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.newcomer import Newcomer
from fl_energy.federation.schemes.one_shot import OneShot, PooledSample
from fl_energy.federation.schemes.param_averaging import ParamAveraging
from fl_energy.federation.schemes.pooled import Pooled
from fl_energy.federation.schemes.scheme import Scheme
from fl_energy.training.task import Task

SCHEMES: dict[str, type[Scheme]] = {
    "local": Local,
    "pooled": Pooled,
    "fedavg": FedAvg,
    "fault-tolerant": FaultTolerant,
    "fedprox": FedProx,
    "fedmedian": FedMedian,
    "fedadam": FedAdam,
    "fedyogi": FedYogi,
    "finetune": Finetune,
    "boosting": Boosting,
    "param-averaging": ParamAveraging,
    "ditto": Ditto,
    "one-shot": OneShot,
    "pooled-sample": PooledSample,
    "join": Newcomer,
}


def build_scheme(link: Link, task: Task, checkpoints: Path) -> Scheme:
    method = task.method
    scheme, faults, federation = SCHEMES[str(method.scheme)], method.faults, method.federation
    link.tolerant = bool(
        scheme.tolerates_failures or federation.tolerate or federation.deadline or faults.dropouts or faults.stragglers
    )
    for name in faults.garbage:
        if name not in link.clients.values():
            raise InputError(f"faults.garbage: there is no client {name!r}. {suggestion(name, link.clients.values())}")
    return Clustered(link, task, checkpoints, scheme) if method.clustering.by else scheme(link, task, checkpoints)
