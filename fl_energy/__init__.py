"""Federated forecasting of PV, wind and household load. docs/reference/python-api.md lists the public names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fl_energy.openmp import avoid_clashing_threads

# Here, because every process of ours passes this line before it trains: a command, a script, a worker, a node.
avoid_clashing_threads()

# Imported on first use: importing Lightning takes seconds, and `--help` should not.
_NAMES_IN = {
    "config.experiment": ["Experiment"],
    "config.loading": ["load_experiment"],
    "data.inspection.examination": ["Inspection"],
    "errors": ["InputError", "RunError"],
    "federation.aggregation.strategies": ["strategy"],
    "models.model_decorator": ["model"],
    "models.shape": ["InputShape"],
    "search.pso_sampler": ["PSOSampler"],
    "workflows.forecast": ["forecast"],
    "workflows.inspect": ["inspect", "readings"],
    "workflows.join": ["join"],
    "workflows.ledger": ["ledger"],
    "workflows.neighbours": ["neighbours"],
    "workflows.opened_run": ["Run", "open_run"],
    "workflows.report": ["report", "table"],
    "workflows.run": ["demo", "resume", "run"],
    "workflows.score": ["Score", "score"],
    "workflows.sync": ["sync"],
    "workflows.tune": ["Study", "tune"],
    "workflows.update": ["update"],
}
_MODULE_OF = {name: module for module, names in _NAMES_IN.items() for name in names}

if TYPE_CHECKING:
    from fl_energy.config.experiment import Experiment as Experiment
    from fl_energy.config.loading import load_experiment as load_experiment
    from fl_energy.data.inspection.examination import Inspection as Inspection
    from fl_energy.errors import InputError as InputError
    from fl_energy.errors import RunError as RunError
    from fl_energy.federation.aggregation.strategies import strategy as strategy
    from fl_energy.models.model_decorator import model as model
    from fl_energy.models.shape import InputShape as InputShape
    from fl_energy.search.pso_sampler import PSOSampler as PSOSampler
    from fl_energy.workflows.forecast import forecast as forecast
    from fl_energy.workflows.inspect import inspect as inspect
    from fl_energy.workflows.inspect import readings as readings
    from fl_energy.workflows.join import join as join
    from fl_energy.workflows.ledger import ledger as ledger
    from fl_energy.workflows.neighbours import neighbours as neighbours
    from fl_energy.workflows.opened_run import Run as Run
    from fl_energy.workflows.opened_run import open_run as open_run
    from fl_energy.workflows.report import report as report
    from fl_energy.workflows.report import table as table
    from fl_energy.workflows.run import demo as demo
    from fl_energy.workflows.run import resume as resume
    from fl_energy.workflows.run import run as run
    from fl_energy.workflows.score import Score as Score
    from fl_energy.workflows.score import score as score
    from fl_energy.workflows.sync import sync as sync
    from fl_energy.workflows.tune import Study as Study
    from fl_energy.workflows.tune import tune as tune
    from fl_energy.workflows.update import update as update
else:
    # A type checker cannot follow this, and would take it that nothing is public.
    __all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fl_energy' has no attribute {name!r}")
    return getattr(import_module(f"fl_energy.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_MODULE_OF)
