"""A site's forecasts scored lead by lead."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import fmean

import numpy as np
import pandas as pd

from fl_energy.data.features import SiteFeatures
from fl_energy.errors import Refusal
from fl_energy.evaluation.disclosure import Discretion, coarsened, hiding_a_row
from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.models.baselines import persistence

_WORTH_SCORING_APART = 24


def scored_cells(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """By origin and slot."""
    cells = _on_the_same_times(features, origins)
    return ~np.isnan(features.actual_at(origins)) if cells is None else cells


def _on_the_same_times(features: SiteFeatures, origins: np.ndarray) -> np.ndarray | None:
    """Such that any two leads have the same target times or none in common. None if that leaves next to nothing.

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
    if counts[accepted].sum() < min(_WORTH_SCORING_APART, counts.sum() / 2):
        return None
    kept = np.zeros(len(order), bool)
    kept[order] = accepted[kind_of_time][time_of_cell]
    measured[measured] = kept
    return measured


@dataclass(frozen=True)
class Scoring:
    """A site's forecasts from some origins, and what it may say about them."""

    features: SiteFeatures
    origins: np.ndarray
    forecasts: np.ndarray
    levels: Sequence[float] = ()
    discretion: Discretion = field(default_factory=Discretion)
    # Its mean error is then that of the few readings at the period's ends.
    copies_readings: bool = False

    def by_lead(self) -> list[dict[str, float]]:
        """With too few rows for each, all leads have the score of all together."""
        features, apart = self.features, _on_the_same_times(self.features, self.origins)
        scored = ~np.isnan(features.actual_at(self.origins)) if apart is None else apart
        leads = np.where(scored, _leads(features, self.origins), 0)
        counts = np.bincount(leads.ravel(), minlength=features.timetable.usual_leads.stop)
        usual = {lead: int(counts[lead]) for lead in features.timetable.usual_leads}
        fewest = self.discretion.rows_of_a_lead if features.same_rows or self.discretion.coarse else 0
        if apart is not None and all(count == 0 or count >= fewest for count in usual.values()):
            return [{"lead": lead} | self._told(self._exact(leads == lead), count) for lead, count in usual.items()]
        together = self._told(self._exact(scored), self._times_in(scored))
        return [{"lead": lead} | together | {"n": count} for lead, count in usual.items()]

    def test_nrmse(self) -> float:
        return fmean(row["nrmse"] for row in self.by_lead() if row["n"])

    def mean_over_leads(self) -> dict[str, float]:
        """One row has no other to be subtracted from, and so may have every reading."""
        measured = ~np.isnan(self.features.actual_at(self.origins))
        leads = np.where(measured, _leads(self.features, self.origins), 0)
        rows = pd.DataFrame(self._exact(leads == lead) for lead in self.features.timetable.usual_leads)
        return self._told(rows.drop(columns="n").mean().to_dict(), self._times_in(measured))

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        features, positions = self.features, self.features.lead_positions(self.origins)
        return features.actual[positions], persistence(features, self.origins), features.daylight[positions]

    def _exact(self, chosen: np.ndarray) -> dict[str, float]:
        cells, normaliser = np.nonzero(chosen), self.features.profile.normaliser
        (actual, unchanged, by_day), forecasts = (column[cells] for column in self._columns), self.forecasts[cells]
        row = score(actual, forecasts[:, 0], unchanged, normaliser)
        return row | (score_quantiles(actual, forecasts[:, 1:], self.levels, by_day, normaliser) if self.levels else {})

    def _told(self, row: dict[str, float], rows: int) -> dict[str, float]:
        normaliser = self.features.profile.normaliser
        if self.discretion.coarse:
            return coarsened(row, rows, normaliser)
        if self.copies_readings and self.features.same_rows:
            bias = hiding_a_row(row["nmbe"], rows)
            return row | {"nmbe": bias, "mbe": bias * normaliser}
        return row

    def _times_in(self, cells: np.ndarray) -> int:
        times, fewest = len(np.unique(self.features.lead_positions(self.origins)[cells])), self.discretion.fewest_rows
        if times < fewest and (self.features.same_rows or self.discretion.coarse):
            raise Refusal(
                f"Site {self.features.series.site.name!r} gives no score of under {fewest} readings (fewest_rows). "
                "Lengthen its validation and test periods."
            )
        return times


def _leads(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """Leads count equally, so one that comes once a year, as the clocks change, goes with its neighbour."""
    timing = features.timing(origins)
    return np.clip(timing.leads(features.windows.horizon), timing.usual_leads[0], timing.usual_leads[-1])
