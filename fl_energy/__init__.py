"""Federated forecasting of PV, wind and household load. docs/python-api.md lists the public names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fl_energy.config import Experiment
    from fl_energy.config_loading import load_experiment
    from fl_energy.errors import InputError, RunError
    from fl_energy.experiment import demo, resume, run
    from fl_energy.forecasting import forecast
    from fl_energy.inspection import Inspection, inspect, readings
    from fl_energy.joining import join
    from fl_energy.reporting.report import report
    from fl_energy.reporting.run_folder import Run, open_run
    from fl_energy.search.pso_sampler import PSOSampler
    from fl_energy.search.tuning import Study, tune

__all__ = [
    "Experiment",
    "InputError",
    "Inspection",
    "PSOSampler",
    "Run",
    "RunError",
    "Study",
    "demo",
    "forecast",
    "inspect",
    "join",
    "load_experiment",
    "open_run",
    "readings",
    "report",
    "resume",
    "run",
    "tune",
]

# Resolved on first use: importing Lightning takes seconds, and `--help` should not.
_MODULE_OF = {
    "Experiment": "config",
    "InputError": "errors",
    "Run": "reporting.run_folder",
    "RunError": "errors",
    "demo": "experiment",
    "forecast": "forecasting",
    "inspect": "inspection",
    "join": "joining",
    "Inspection": "inspection",
    "readings": "inspection",
    "load_experiment": "config_loading",
    "open_run": "reporting.run_folder",
    "report": "reporting.report",
    "resume": "experiment",
    "run": "experiment",
    "tune": "search.tuning",
    "Study": "search.tuning",
    "PSOSampler": "search.pso_sampler",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fl_energy' has no attribute {name!r}")
    return getattr(import_module(f"fl_energy.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
