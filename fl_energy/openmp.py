"""Keeping torch and LightGBM alive in one process, where each loads an OpenMP library of its own."""

import os
import sys
from types import ModuleType

from fl_energy.errors import InputError


def threads_clash() -> bool:
    """On macOS the worker threads of one copy of libomp call into the other, and crash. One thread has no workers."""
    return sys.platform == "darwin"


def avoid_clashing_threads() -> None:
    """Every copy reads the variable as it starts, here and in the processes that this one starts."""
    if not threads_clash():
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


def import_lightgbm() -> ModuleType:
    """Its wheels bring no OpenMP library along."""
    try:
        import lightgbm
    except OSError as error:
        for library, cure in {"libomp": "brew install libomp", "libgomp": "apt install libgomp1"}.items():
            if library in str(error):
                raise InputError(
                    f"LightGBM needs the OpenMP library {library}, which cannot be loaded on this machine. "
                    f"Install it, as with `{cure}`, or choose --methods without lightgbm."
                ) from None
        raise
    return lightgbm
