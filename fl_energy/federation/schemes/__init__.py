"""Ways to train across sites. A module here registers its scheme by being here, and every strategy is one too."""

import pkgutil
from importlib import import_module
from pathlib import Path

from fl_energy.config.registry import ALGORITHMS, STRATEGIES
from fl_energy.config.schemes import ROBUST_SCHEMES
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.schemes.averaging import Averaging
from fl_energy.federation.schemes.clustered import Clustered
from fl_energy.federation.schemes.scheme import SCHEMES, Scheme
from fl_energy.training.task import Task

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def scheme_names() -> list[str]:
    return sorted({*SCHEMES, *STRATEGIES.entries, *ALGORITHMS.entries, *ROBUST_SCHEMES})


def build_scheme(link: Link, task: Task, checkpoints: Path) -> Scheme:
    method, faults, federation = task.method, task.method.faults, task.method.federation
    tolerates = method.capabilities.tolerates_failures or federation.tolerate or federation.deadline
    link.tolerant = bool(tolerates or faults.dropouts or faults.stragglers)
    kind = Averaging if method.scheme in STRATEGIES.entries else SCHEMES.get(str(method.scheme), Averaging)
    return Clustered(link, task, checkpoints, kind) if method.clustering.by else kind(link, task, checkpoints)
