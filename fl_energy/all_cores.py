"""Work on many sites, shared out among this machine's cores without Ray."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any, TypeVar

from fl_energy.small_footprint import collect_seldom, import_without_extras

T = TypeVar("T")
R = TypeVar("R")

_SITES_WORTH_A_PROCESS = 100


def on_all_cores(work: Callable[[T], R], sites: Sequence[T], with_models: bool = False) -> list[R]:
    """The results in order. Other processes have no plug-ins, and get copies of all that is passed."""
    if len(sites) < 2 * _SITES_WORTH_A_PROCESS:
        return list(map(work, sites))
    import joblib

    if (count := min(len(sites) // _SITES_WORTH_A_PROCESS, joblib.cpu_count())) < 2:
        return list(map(work, sites))
    shares = (sites[len(sites) * at // count : len(sites) * (at + 1) // count] for at in range(count))
    calls = (joblib.delayed(_in_a_process)(Path.cwd(), pickle.dumps((work, share)), with_models) for share in shares)
    return [result for results in joblib.Parallel(count, max_nbytes=None)(calls) for result in results]


def _in_a_process(folder: Path, task: bytes, with_models: bool) -> list[Any]:
    collect_seldom()
    if with_models:
        import_without_extras()
    # A process is kept from call to call, and paths may be relative.
    with chdir(folder):
        return list(map(*pickle.loads(task)))
