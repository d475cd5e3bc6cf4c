"""A site's forecasts scored over all their rows and lead by lead, and how much of that may leave the site."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.errors import Refusal
from fl_energy.evaluation.disclosure import Discretion, coarsened, rounded_mean
from fl_energy.evaluation.metrics import score, score_quantiles
from fl_energy.models.baselines.naive import persistence

Row = dict[str, float]


def scored_cells(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """By origin and slot: every step that was delivered and measured."""
    return ~np.isnan(features.actual_at(origins))


@dataclass(frozen=True)
class Scoring:
    """A site's forecasts from some origins. The `disclosed` scores are those that it may send."""

    features: SiteFeatures
    origins: np.ndarray
    forecasts: np.ndarray
    levels: Sequence[float] = ()
    discretion: Discretion = field(default_factory=Discretion)
    # Its mean error is then that of the few readings at the period's ends.
    copies_readings: bool = False

    @cached_property
    def overall(self) -> Row:
        return self._of(self._scored)

    @cached_property
    def by_lead(self) -> list[Row]:
        if len(usual := self.features.timetable.usual_leads) == 1:
            return [{"lead": usual[0]} | self.overall]
        # A lead that comes once a year, as the clocks change, goes with its neighbour.
        leads = np.clip(self.features.timing(self.origins).leads(self.features.windows.horizon), usual[0], usual[-1])
        return [{"lead": lead} | self._of(self._scored & (leads == lead)) for lead in usual]

    def mean_over_leads(self) -> Row:
        return pd.DataFrame(self.by_lead).drop(columns="lead").mean().to_dict() | {"n": self.overall["n"]}

    def disclosed(self, row: Row) -> Row:
        """A score of all the rows, as it may leave."""
        if self._times < self.discretion.fewest_rows and self._is_guarded:
            raise Refusal(
                f"Site {self.features.series.site.name!r} gives no score of under {self.discretion.fewest_rows} "
                "readings (fewest_rows). Lengthen its validation and test periods."
            )
        return self._guarded(row, self._times, self.discretion)

    def disclosed_by_lead(self) -> list[Row]:
        """Leads that share target times are coarse: their exact sums would differ by a reading or two."""
        discretion = self.discretion
        if self._is_guarded and self._times < self.overall["n"]:
            discretion = replace(discretion, coarse=True)
        if self._is_guarded and any(0 < row["n"] < discretion.rows_of_a_lead for row in self.by_lead):
            together = self.disclosed(self.overall)
            return [{"lead": row["lead"]} | together | {"n": row["n"]} for row in self.by_lead]
        return [self._guarded(row, int(row["n"]), discretion) for row in self.by_lead]

    @property
    def _is_guarded(self) -> bool:
        return self.features.same_rows or self.discretion.coarse

    @cached_property
    def _scored(self) -> np.ndarray:
        return scored_cells(self.features, self.origins)

    @cached_property
    def _times(self) -> int:
        return int(np.count_nonzero(np.bincount(self.features.lead_positions(self.origins)[self._scored])))

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        features, positions = self.features, self.features.lead_positions(self.origins)
        return features.actual[positions], persistence(features, self.origins), features.daylight[positions]

    @cached_property
    def _normalisers(self) -> np.ndarray:
        return self.features.normalisers(self.features.lead_positions(self.origins))

    @cached_property
    def _normaliser(self) -> float:
        return float(self._normalisers[-1, 0]) if self.origins.size else self.features.profile.normaliser

    def _of(self, chosen: np.ndarray) -> Row:
        cells = np.nonzero(chosen)
        (actual, unchanged, daylight), forecasts = (column[cells] for column in self._columns), self.forecasts[cells]

        def scores(shares: np.ndarray) -> Row:
            readings, outputs = actual / shares, forecasts / shares[:, None]
            row = score(readings, outputs[:, 0], unchanged / shares, self._normaliser)
            return row | (
                score_quantiles(readings, outputs[:, 1:], self.levels, daylight, self._normaliser)
                if self.levels
                else {}
            )

        # Single precision widens no array.
        row = scores(np.ones(len(actual), np.float32))
        if ((shares := self._normalisers[cells] / self._normaliser) != 1).any():
            row |= {key: value for key, value in scores(shares).items() if key.startswith("n")}
        return row

    def _guarded(self, row: Row, times: int, discretion: Discretion) -> Row:
        normaliser = self._normaliser
        if discretion.coarse:
            return coarsened(row, times, normaliser)
        if self.copies_readings and self._is_guarded:
            bias = rounded_mean(row["nmbe"], times)
            return row | {"nmbe": bias, "mbe": bias * normaliser}
        return row
