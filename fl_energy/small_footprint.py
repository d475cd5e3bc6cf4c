"""Keeping a node or a forecast small. Left alone, the libraries load optional packages that these have no use for."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from unittest import mock

from fl_energy.errors import InputError
from fl_energy.openmp import import_lightgbm


def import_without_extras() -> None:
    """It saves about 170 MB. Those packages can still be imported afterwards."""
    from lightning_utilities.core.imports import RequirementCache

    is_met = RequirementCache.__bool__

    def is_wanted(cache: RequirementCache) -> bool:
        return not str(cache.requirement).startswith(("transformers", "matplotlib", "scipy")) and is_met(cache)

    # Lightning imports it.
    with mock.patch.object(RequirementCache, "__bool__", is_wanted), _as_if_missing("scipy"):
        import_module("torchmetrics")
    with _as_if_missing("sklearn"), suppress(InputError):
        import_lightgbm()


def return_freed_memory() -> None:
    """glibc keeps what was freed, and a node is idle for most of the day."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def _as_if_missing(package: str) -> Iterator[None]:
    if package in sys.modules:
        yield
        return
    sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[package]
