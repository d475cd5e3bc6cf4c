"""Federated forecasting of PV, wind and household load. docs/reference/python-api.md lists the public names."""

import lazy_loader

from fl_energy.openmp import avoid_clashing_threads

# Here, because every process of ours passes this line before it trains: a command, a script, a worker, a node.
avoid_clashing_threads()

# The names in __init__.pyi are imported on first use: importing Lightning takes seconds, and `--help` should not.
_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    from fl_energy.cli.python_errors import naming_keys

    globals()[name] = found = naming_keys(_imported(name))
    return found
