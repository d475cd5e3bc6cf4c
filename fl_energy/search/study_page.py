"""A study's report."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from fl_energy.reporting.charts.run import Figure, figure, numbers, plain
from fl_energy.reporting.pages.render import write_page
from fl_energy.search.study_folder import StudyFolder
from fl_energy.search.study_settings import MAXIMISED, StudySettings, loss_sign
from fl_energy.search.winner import Winner

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#b5b5b5"
_MAX_LINES = 300
_TRIALS_FOR_IMPORTANCE = 4


def write_study_page(
    path: Path,
    settings: StudySettings,
    folder: StudyFolder,
    winner: Winner,
    baselines: pd.Series,
    simulated: bool,
    account: str | None,
) -> None:
    trials, objective = folder.trials_table(), settings.objective[0]
    ranked = trials.sort_values("value", ascending=objective not in MAXIMISED, kind="stable")
    complete = ranked.dropna(subset="value")
    write_page(
        path,
        "study.html",
        settings=settings,
        simulated=simulated,
        account=account,
        objective=objective,
        winner=winner,
        test=folder.record["winner"]["test"],
        baselines=baselines,
        states=trials["state"].value_counts(),
        trials=ranked,
        history=_history(trials, objective, folder.record["base"].get(objective)),
        front=_front(complete, settings.objective, folder.record["base"]) if len(settings.objective) > 1 else None,
        importance=_importance(folder.study, objective),
        parallel=_parallel(complete.head(_MAX_LINES), folder.study.best_trials[0].distributions, objective),
        curves=_curves(folder.study),
    )


def _history(trials: pd.DataFrame, objective: str, base: float | None) -> Figure:
    values, x = trials["value"], trials["trial"].tolist()
    so_far = (values.cummax() if objective in MAXIMISED else values.cummin()).ffill()
    traces: list[dict[str, Any]] = [
        {"name": "trial", "x": x, "y": numbers(values), "mode": "markers", "marker": {"color": _BLUE, "size": 8}},
        {
            "name": "best trial so far",
            "x": x,
            "y": numbers(so_far),
            "mode": "lines",
            "line": {"color": _ORANGE, "shape": "hv"},
        },
    ]
    if base is not None:
        line = {"color": "#555", "dash": "dash"}
        traces.append({"name": "base experiment", "x": [x[0], x[-1]], "y": [base, base], "mode": "lines", "line": line})
    return figure(traces, {"title": "Trial", "tickformat": ",d"}, {"title": f"Validation {objective}"})


def _front(complete: pd.DataFrame, objectives: list[Any], base: dict[str, Any]) -> Figure:
    traces = []
    for on_front, name, colour, mode in (
        (0, "dominated", _GREY, "markers"),
        (1, "Pareto front", _ORANGE, "lines+markers"),
    ):
        rows = complete[complete["pareto"] == on_front]
        points = {
            "x": numbers(rows[objectives[1]]),
            "y": numbers(rows["value"]),
            "text": [f"trial {n}" for n in rows["trial"]],
        }
        traces.append(points | {"name": name, "mode": mode, "marker": {"color": colour, "size": 9}})
    if "error" not in base:
        point = {"x": [base[objectives[1]]], "y": [base[objectives[0]]], "mode": "markers"}
        traces.append(point | {"name": "base experiment", "marker": {"color": "#555", "size": 11, "symbol": "diamond"}})
    return figure(traces, {"title": objectives[1]}, {"title": f"Validation {objectives[0]}"})


def _importance(study: optuna.Study, objective: str) -> Figure | None:
    """From the trials' ranks, so that those stopped early count too: the sooner stopped, the worse."""
    sign = loss_sign(objective)

    def standing(trial: FrozenTrial) -> tuple[float, float]:
        step = trial.last_step or 0
        complete = trial.state == TrialState.COMPLETE
        return (-np.inf, sign * trial.values[0]) if complete else (-step, sign * trial.intermediate_values[step])

    trials = sorted(study.get_trials(deepcopy=False, states=[TrialState.COMPLETE, TrialState.PRUNED]), key=standing)
    if len(trials) < _TRIALS_FOR_IMPORTANCE:
        return None
    ranked = optuna.create_study()
    for rank, trial in enumerate(trials):
        ranked.add_trial(optuna.create_trial(params=trial.params, distributions=trial.distributions, value=rank))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shares = optuna.importance.get_param_importances(ranked)
    names = list(shares)[::-1]
    bar = {
        "type": "bar",
        "orientation": "h",
        "x": numbers(shares[name] for name in names),
        "y": list(map(plain, names)),
        "marker": {"color": _BLUE},
    }
    return figure(
        [bar], {"title": "Share of importance", "tickformat": ".0%"}, {"type": "category"}, height=140 + 28 * len(names)
    )


def _parallel(complete: pd.DataFrame, distributions: dict[str, BaseDistribution], objective: str) -> Figure:
    """Plain lines, because Plotly's own parallel coordinates need WebGL. `complete` has the best trial first."""
    heights, labels = {}, []
    for position, name in enumerate([*distributions, "value"]):
        values, distribution = complete[name], distributions.get(name)
        if isinstance(distribution, CategoricalDistribution):
            order = values.astype(str) if values.isna().any() else values
            along = order.rank(method="dense")
        else:
            along = np.log(values) if getattr(distribution, "log", False) else values
        heights[name] = ((along - along.min()) / (along.max() - along.min())).fillna(0.5)
        ticks = heights[name].drop_duplicates().sort_values()
        for row in (ticks if isinstance(distribution, CategoricalDistribution) else ticks.iloc[[0, -1]]).index.unique():
            text = f"{values[row]:.4g}" if isinstance(values[row], float) else values[row]
            labels.append(
                {
                    "x": position,
                    "y": heights[name][row],
                    "text": plain(text),
                    "showarrow": False,
                    "bgcolor": "#ffffffcc",
                }
            )
    table, traces = pd.DataFrame(heights), []
    for rank, row in enumerate(complete.index):
        line = (
            {"color": _ORANGE, "width": 3}
            if rank == 0
            else {"color": _BLUE if rank < len(table) / 4 else _GREY, "width": 1.2}
        )
        traces.append(
            {
                "name": f"trial {complete['trial'][row]}",
                "y": numbers(table.loc[row]),
                "mode": "lines",
                "line": line,
                "hoverinfo": "name",
            }
        )
    x = {
        "tickvals": list(range(len(heights))),
        "ticktext": [*map(plain, distributions), objective],
        "gridcolor": "#888",
    }
    return figure(
        traces[::-1],
        x | {"range": [-0.4, len(heights) - 0.6]},
        {"visible": False},
        annotations=labels,
        showlegend=False,
        height=480,
    )


def _curves(study: optuna.Study) -> Figure | None:
    traces = [
        {
            "name": f"trial {trial.number}",
            "x": list(trial.intermediate_values),
            "y": numbers(map(abs, trial.intermediate_values.values())),
            "mode": "lines",
            "line": {"color": _BLUE if trial.state == TrialState.COMPLETE else _GREY, "width": 1.2},
        }
        for trial in study.get_trials(deepcopy=False)[:_MAX_LINES]
        if trial.intermediate_values
    ]
    y = {"title": "Lowest validation loss so far", "type": "log"}
    return figure(traces, {"title": "Round or epoch", "tickformat": ",d"}, y, showlegend=False) if traces else None
