"""A study's report."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from fl_energy.reporting.charts import figures
from fl_energy.reporting.pages.render import write_page
from fl_energy.search.study_folder import StudyFolder
from fl_energy.search.study_settings import MAXIMISED, StudySettings, loss_sign
from fl_energy.search.winner import Winner

_GREY = "#b5b5b5"
_LABEL_STYLE = {"showarrow": False, "bgcolor": "#ffffffcc"}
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
        front=_pareto_front(complete, settings.objective, folder.record["base"])
        if len(settings.objective) > 1
        else None,
        importance=_importance(folder.study, objective),
        parallel=_parallel_coordinates(complete.head(_MAX_LINES), folder.study.best_trials[0].distributions, objective),
        curves=_learning_curves(folder.study),
    )


def _history(trials: pd.DataFrame, objective: str, base: float | None) -> figures.Figure:
    values, x = trials["value"], trials["trial"].tolist()
    so_far = (values.cummax() if objective in MAXIMISED else values.cummin()).ffill()
    traces = [
        figures.markers("trial", x, figures.rounded(values), color=figures.BLUE, size=8),
        figures.line("best trial so far", x, figures.rounded(so_far), color=figures.ORANGE, shape="hv"),
    ]
    if base is not None:
        traces.append(figures.line("base experiment", [x[0], x[-1]], [base, base], color="#555", dash="dash"))
    return figures.figure(traces, {"title": "Trial", "tickformat": ",d"}, {"title": f"Validation {objective}"})


def _pareto_front(complete: pd.DataFrame, objectives: list[Any], base: dict[str, Any]) -> figures.Figure:
    first, second = objectives

    def trials(name: str, rows: pd.DataFrame, colour: str) -> figures.Trace:
        points = figures.markers(
            name, figures.rounded(rows[second]), figures.rounded(rows["value"]), color=colour, size=9
        )
        return points | {"text": [f"trial {number}" for number in rows["trial"]]}

    traces = [
        trials("dominated", complete[complete["pareto"] == 0], _GREY),
        trials("Pareto front", complete[complete["pareto"] == 1], figures.ORANGE) | {"mode": "lines+markers"},
    ]
    if "error" not in base:
        traces.append(
            figures.markers("base experiment", [base[second]], [base[first]], color="#555", size=11, symbol="diamond")
        )
    return figures.figure(traces, {"title": second}, {"title": f"Validation {first}"})


def _importance(study: optuna.Study, objective: str) -> figures.Figure | None:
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
    axis = {"title": "Share of importance", "tickformat": ".0%"}
    bars = figures.horizontal_bars(dict(reversed(shares.items()))) | {"marker": {"color": figures.BLUE}}
    return figures.figure([bars], axis, {"type": "category"}, height=140 + 28 * len(shares))


def _parallel_coordinates(
    complete: pd.DataFrame, distributions: dict[str, BaseDistribution], objective: str
) -> figures.Figure:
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
            labels.append(_LABEL_STYLE | {"x": position, "y": heights[name][row], "text": figures.escaped(text)})
    table, positions, traces = pd.DataFrame(heights), list(range(len(heights))), []
    for rank, row in enumerate(complete.index):
        colour, width = (figures.ORANGE, 3) if rank == 0 else (figures.BLUE if rank < len(table) / 4 else _GREY, 1.2)
        trace = figures.line(
            f"trial {complete['trial'][row]}", positions, figures.rounded(table.loc[row]), color=colour, width=width
        )
        traces.append(trace | {"hoverinfo": "name"})
    x = {
        "tickvals": positions,
        "ticktext": [*map(figures.escaped, distributions), objective],
        "gridcolor": "#888",
        "range": [-0.4, len(heights) - 0.6],
    }
    return figures.figure(traces[::-1], x, {"visible": False}, annotations=labels, showlegend=False, height=480)


def _learning_curves(study: optuna.Study) -> figures.Figure | None:
    traces = []
    for trial in study.get_trials(deepcopy=False)[:_MAX_LINES]:
        if losses := trial.intermediate_values:
            colour = figures.BLUE if trial.state == TrialState.COMPLETE else _GREY
            traces.append(
                figures.line(
                    f"trial {trial.number}", losses, figures.rounded(map(abs, losses.values())), color=colour, width=1.2
                )
            )
    y = {"title": "Lowest validation loss so far", "type": "log"}
    return (
        figures.figure(traces, {"title": "Round or epoch", "tickformat": ",d"}, y, showlegend=False) if traces else None
    )
