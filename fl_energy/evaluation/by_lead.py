"""A site's forecasts scored lead by lead."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from fl_energy.data.features import SiteFeatures
from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.models.baselines import persistence


def scores_by_lead(
    features: SiteFeatures, origins: np.ndarray, forecasts: np.ndarray, levels: Sequence[float]
) -> list[dict[str, float]]:
    """A row per lead, from what was measured."""
    timing, horizon, normaliser = features.timing(origins), features.windows.horizon, features.profile.normaliser
    actual, unchanged, rows = features.actual_at(origins), persistence(features, origins), []
    by_day, usual = features.daylight[timing.positions(horizon)], timing.usual_leads
    # Leads count equally, so one that comes once a year, as the clocks change, goes with its neighbour.
    leads = np.where(np.isnan(actual), 0, np.clip(timing.leads(horizon), usual[0], usual[-1]))
    for lead in usual:
        cells = np.nonzero(leads == lead)
        row = {"lead": lead} | score(actual[cells], forecasts[cells][:, 0], unchanged[cells], normaliser)
        if levels:
            row |= score_quantiles(actual[cells], forecasts[cells][:, 1:], levels, by_day[cells], normaliser)
        rows.append(row)
    return rows


def mean_nrmse(features: SiteFeatures, origins: np.ndarray, forecasts: np.ndarray) -> float:
    return fmean(row["nrmse"] for row in scores_by_lead(features, origins, forecasts, []) if row["n"])
