"""Each method's gain over training alone."""

from itertools import chain

import numpy as np
import pandas as pd

from fl_energy.config.schemes import ZERO_SHOT
from fl_energy.evaluation.comparison import Gain, SeedGain, bootstrap_gain, gain_over_seeds
from fl_energy.runs.run_tables import predictions_in
from fl_energy.runs.seed_scores import scores_by_seed, summary_over_seeds
from fl_energy.runs.stored_run import StoredRun, comparable


def reference_method(run: StoredRun, summary: pd.DataFrame) -> str:
    """What did best on validation with nothing from other sites, or else the best baseline."""
    local = [
        label for label, entry in run.stored.finished.items() if entry.scheme == "local" and label in summary.index
    ]
    alone = [one.label for one in run.config.without_neighbours() if one.label in local] or local
    return min(
        alone + [ZERO_SHOT] * (ZERO_SHOT in summary.index),
        key=summary["validation_nrmse"].get,
        default=run.best_baseline,
    )


def contenders(run: StoredRun, summary: pd.DataFrame) -> list[str]:
    """The methods that set a chart's scale. A baseline counts if it beats the reference, or nothing else competes."""
    reference, errors = reference_method(run, summary), summary["nrmse"]
    close = [
        label
        for label in summary.index
        if run.stored.finished[label].scheme or label == reference or errors[label] < errors[reference]
    ]
    return close if len(close) > 1 else list(summary.index)


def gains_over_seeds(runs: list[StoredRun]) -> tuple[str, dict[str, SeedGain]]:
    """The reference, and each other method's gain over it, lowest test nRMSE first."""
    scores = scores_by_seed(runs)
    summary, errors = summary_over_seeds(scores), scores["nrmse"].unstack("method")
    reference = reference_method(runs[0], summary)
    others = summary.index.drop(reference)
    return reference, {
        label: gain_over_seeds(errors[label].to_numpy(), errors[reference].to_numpy()) for label in others
    }


def gains_over(run: StoredRun, reference: str) -> dict[str, Gain]:
    """An interval needs the predictions, which remote sites keep."""
    if any(site.remote for site in run.stored.sites.values()):
        errors = run.summary()["nrmse"]
        return {
            label: Gain(float(gain), None) for label, gain in (1 - errors / errors[reference]).drop(reference).items()
        }
    daily = daily_errors(run)
    theirs, counts = daily[reference]
    return {
        label: bootstrap_gain(squared, theirs, counts, run.config.seed)
        for label, (squared, _) in daily.items()
        if label != reference
    }


def daily_errors(run: StoredRun) -> dict[str, np.ndarray]:
    """By method: the sums and the counts of squared normalised errors, a row per day and a column per site."""
    metrics = comparable(run, run.site_metrics)
    normalisers = (metrics["rmse"] / metrics["nrmse"]).groupby(metrics["site"]).median().fillna(1.0)
    parts: dict[str, list[tuple[str, np.ndarray, np.ndarray]]] = {}
    for label, site, rows in chain.from_iterable(map(predictions_in, run.prediction_files)):
        if site in normalisers:
            days, day_of_row = np.unique(rows["time"].to_numpy().astype("datetime64[D]"), return_inverse=True)
            squared = np.square((rows["forecast"].to_numpy() - rows["actual"].to_numpy()) / normalisers[site])
            totals = np.array([np.bincount(day_of_row, weights) for weights in (squared, None)])
            parts.setdefault(label, []).append((site, days, totals))
    all_days = pd.Index(np.unique(np.concatenate([days for pieces in parts.values() for _, days, _ in pieces])))
    daily = {label: np.zeros((2, len(all_days), len(normalisers))) for label in parts}
    for label, pieces in parts.items():
        for site, days, sums in pieces:
            daily[label][:, all_days.get_indexer(days), normalisers.index.get_loc(site)] += sums
    return daily
