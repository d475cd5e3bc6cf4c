"""Starting quickly and staying small. Left alone, the libraries load optional packages that only plug-ins may need."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from unittest import mock

from fl_energy.errors import InputError
from fl_energy.openmp import import_lightgbm

_COMPILER = "torch._dynamo"


def import_without_extras() -> None:
    """It saves seconds and about 250 MB. Those packages can still be imported afterwards."""
    if "pytorch_lightning" in sys.modules:
        return
    from lightning_utilities.core.imports import RequirementCache

    is_met = RequirementCache.__bool__

    def is_wanted(cache: RequirementCache) -> bool:
        return not str(cache.requirement).startswith(("transformers", "matplotlib", "scipy")) and is_met(cache)

    with _without_collecting():
        with mock.patch.object(RequirementCache, "__bool__", is_wanted), _in_place_of("scipy", None):
            import_module("torchmetrics")
        torch, compiler = import_module("torch"), ModuleType(_COMPILER)
        vars(compiler)["OptimizedModule"] = _Compiled("OptimizedModule", (), {})
        # torch has a form of that decorator which waits until the function is called.
        with _in_place_of(_COMPILER, compiler), mock.patch.object(torch.compiler, "disable", torch._disable_dynamo):
            import_module("pytorch_lightning")
        with _in_place_of("sklearn", None), suppress(InputError):
            import_lightgbm()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """For imports. They make a million lasting objects, which the collector would search again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_on:
            gc.enable()


def collect_seldom() -> None:
    """For our own processes. Reading makes many small objects, and each few hundred would start a search of all."""
    gc.set_threshold(50_000)


def return_freed_memory() -> None:
    """glibc keeps what was freed, and a node is idle for most of the day."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


class _Compiled(type):
    """Lightning imports torch's whole compiler, only to ask whether a model is a compiled one."""

    def __instancecheck__(cls, model: object) -> bool:
        return _COMPILER in sys.modules and isinstance(model, sys.modules[_COMPILER].OptimizedModule)


@contextmanager
def _in_place_of(package: str, stand_in: ModuleType | None) -> Iterator[None]:
    """With None, it is as if missing."""
    if package in sys.modules:
        yield
        return
    sys.modules[package] = stand_in  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[package]
