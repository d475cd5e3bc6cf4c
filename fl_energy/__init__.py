"""Federated forecasting of PV, wind and household load. docs/reference/python-api.md lists the public names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fl_energy.openmp import avoid_clashing_threads

# Here, because every process of ours passes this line before it trains: a command, a script, a worker, a node.
avoid_clashing_threads()

if TYPE_CHECKING:
    from fl_energy.config.experiment import Experiment
    from fl_energy.config.loading import load_experiment
    from fl_energy.data.inspection.examination import Inspection
    from fl_energy.errors import InputError, RunError
    from fl_energy.federation.aggregation.strategy_decorator import strategy
    from fl_energy.models.model_decorator import model
    from fl_energy.models.shape import InputShape
    from fl_energy.search.pso_sampler import PSOSampler
    from fl_energy.workflows.forecast import forecast
    from fl_energy.workflows.inspect import inspect, readings
    from fl_energy.workflows.join import join
    from fl_energy.workflows.ledger import ledger
    from fl_energy.workflows.neighbours import neighbours
    from fl_energy.workflows.opened_run import Run, open_run
    from fl_energy.workflows.report import report, table
    from fl_energy.workflows.run import demo, resume, run
    from fl_energy.workflows.score import Score, score
    from fl_energy.workflows.sync import sync
    from fl_energy.workflows.tune import Study, tune
    from fl_energy.workflows.update import update

__all__ = [
    "Experiment",
    "InputError",
    "InputShape",
    "Inspection",
    "PSOSampler",
    "Run",
    "RunError",
    "Score",
    "Study",
    "demo",
    "forecast",
    "inspect",
    "join",
    "ledger",
    "load_experiment",
    "model",
    "neighbours",
    "open_run",
    "readings",
    "report",
    "resume",
    "run",
    "score",
    "strategy",
    "sync",
    "table",
    "tune",
    "update",
]

# Resolved on first use: importing Lightning takes seconds, and `--help` should not.
_MODULE_OF = {
    "Experiment": "config.experiment",
    "InputError": "errors",
    "InputShape": "models.shape",
    "model": "models.model_decorator",
    "strategy": "federation.aggregation.strategy_decorator",
    "Run": "workflows.opened_run",
    "RunError": "errors",
    "demo": "workflows.run",
    "forecast": "workflows.forecast",
    "inspect": "workflows.inspect",
    "join": "workflows.join",
    "ledger": "workflows.ledger",
    "Inspection": "data.inspection.examination",
    "readings": "workflows.inspect",
    "load_experiment": "config.loading",
    "neighbours": "workflows.neighbours",
    "open_run": "workflows.opened_run",
    "report": "workflows.report",
    "resume": "workflows.run",
    "run": "workflows.run",
    "sync": "workflows.sync",
    "table": "workflows.report",
    "tune": "workflows.tune",
    "update": "workflows.update",
    "score": "workflows.score",
    "Score": "workflows.score",
    "Study": "workflows.tune",
    "PSOSampler": "search.pso_sampler",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fl_energy' has no attribute {name!r}")
    return getattr(import_module(f"fl_energy.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
