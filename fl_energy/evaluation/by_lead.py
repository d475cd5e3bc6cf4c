"""A site's forecasts scored lead by lead."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from fl_energy.data.features import SiteFeatures
from fl_energy.errors import Refusal
from fl_energy.evaluation.disclosure import Discretion, coarsened, hiding_a_row
from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.models.baselines import persistence


def scored_cells(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """By origin and slot. Any two leads have the same target times or none in common.

    Otherwise their sums would differ by a reading or two, which subtracting them gives back.
    """
    measured = ~np.isnan(features.actual_at(origins))
    if not features.same_rows or features.windows.horizon == 1:
        return measured
    positions, leads = features.lead_positions(origins)[measured], _leads(features, origins)[measured]
    order = np.argsort(positions, kind="stable")
    _, starts, time_of_cell, sizes = np.unique(positions[order], True, True, True)
    # Times with the same set of leads get the same sum, and others all but surely not.
    tickets = np.random.default_rng(0).integers(2**44, size=leads.max(initial=0) + 1)
    _, examples, kind_of_time, counts = np.unique(np.bincount(time_of_cell, tickets[leads[order]]), True, True, True)
    taken, accepted = set[int](), np.zeros(len(examples), bool)
    for kind in np.argsort(-counts * sizes[examples], kind="stable"):
        start = starts[examples[kind]]
        own = set(leads[order[start : start + sizes[examples[kind]]]].tolist())
        accepted[kind] = taken.isdisjoint(own)
        taken |= own if accepted[kind] else set()
    kept = np.zeros(len(order), bool)
    kept[order] = accepted[kind_of_time][time_of_cell]
    measured[measured] = kept
    return measured


def scores_by_lead(
    features: SiteFeatures,
    origins: np.ndarray,
    forecasts: np.ndarray,
    levels: Sequence[float],
    discretion: Discretion,
    copies_readings: bool = False,
) -> list[dict[str, float]]:
    """A row per lead. Where a method `copies_readings`, its mean error is that of the few at the period's ends."""
    positions, normaliser = features.lead_positions(origins), features.profile.normaliser
    actual, unchanged, by_day = features.actual[positions], persistence(features, origins), features.daylight[positions]
    scored, guarded = scored_cells(features, origins), features.same_rows or discretion.coarse
    leads = np.where(scored, _leads(features, origins), 0)

    def of(cells: tuple[np.ndarray, ...], rows: int) -> dict[str, float]:
        row = score(actual[cells], forecasts[cells][:, 0], unchanged[cells], normaliser)
        if levels:
            row |= score_quantiles(actual[cells], forecasts[cells][:, 1:], levels, by_day[cells], normaliser)
        if discretion.coarse:
            return coarsened(row, rows, normaliser)
        if copies_readings and guarded:
            bias = hiding_a_row(row["nmbe"], rows)
            row |= {"nmbe": bias, "mbe": bias * normaliser}
        return row

    counts = np.bincount(leads.ravel(), minlength=features.timetable.usual_leads.stop)
    usual = {lead: int(counts[lead]) for lead in features.timetable.usual_leads}
    if not guarded or all(count == 0 or count >= discretion.rows_of_a_lead for count in usual.values()):
        return [{"lead": lead} | of(np.nonzero(leads == lead), count) for lead, count in usual.items()]
    times = len(np.unique(positions[scored]))
    if times < discretion.fewest_rows:
        raise Refusal(
            f"Site {features.series.site.name!r} gives no score of under {discretion.fewest_rows} readings "
            "(fewest_rows). Lengthen its validation and test periods, or lower --horizon."
        )
    together = of(np.nonzero(scored), times)
    return [{"lead": lead} | together | {"n": count} for lead, count in usual.items()]


def mean_nrmse(features: SiteFeatures, origins: np.ndarray, forecasts: np.ndarray, discretion: Discretion) -> float:
    return fmean(row["nrmse"] for row in scores_by_lead(features, origins, forecasts, [], discretion) if row["n"])


def _leads(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """Leads count equally, so one that comes once a year, as the clocks change, goes with its neighbour."""
    timing = features.timing(origins)
    return np.clip(timing.leads(features.windows.horizon), timing.usual_leads[0], timing.usual_leads[-1])
