"""Columns that hold the mean since the start of their forecast, as ICON's radiation does."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_HOUR = pd.Timedelta(hours=1)
# A file may give the time of publication as the issue, and the mean runs from the model's start.
_HEAD_STARTS = range(13)
# Of the total so far, beside what rounding explains.
_SLIP = 5e-4
_STEPS_OF_A_NIGHT = 4
_ROWS_TO_TELL = 2000
_DECIMALS = (0, 1, 2, 3)


@dataclass(frozen=True)
class RunningMeans:
    """Such a mean times the hours so far is a total: it never falls, and stands still through a night."""

    # Row by row, in order of issue and valid time.
    values: np.ndarray
    issue: np.ndarray
    hours: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, issued: pd.DatetimeIndex, valid: pd.DatetimeIndex, head_start: int
    ) -> "RunningMeans":
        return cls(values, pd.factorize(issued)[0], ((valid - issued) / _HOUR).to_numpy() + head_start)

    def evidence(self) -> np.ndarray:
        """By issue: 1 if it is such a mean, -1 if it cannot be, and 0 if it is too short to show."""
        within, totals = np.diff(self.issue, prepend=-1) == 0, self.values * self.hours
        changes, slack = np.diff(totals, prepend=np.nan), _SLIP * np.abs(totals) + self._resolution() * self.hours
        decays = np.diff(self.values, prepend=np.nan) < 0
        falls, nights = (
            np.bincount(self.issue, within & rows) for rows in (changes < -slack, decays & (np.abs(changes) <= slack))
        )
        return np.where(falls > 0, -1, nights >= _STEPS_OF_A_NIGHT)

    def by_step(self, issues: np.ndarray) -> np.ndarray:
        """In those `issues`: the mean since the row before."""
        opens, totals = np.diff(self.issue, prepend=-1) > 0, self.values * self.hours
        rises, spans = (np.where(opens, one, np.diff(one, prepend=np.nan)) for one in (totals, self.hours))
        means = np.maximum(rises, 0) / np.where(spans > 0, spans, np.nan)
        return np.where(issues[self.issue], means, self.values)

    def _resolution(self) -> float:
        known = self.values[~np.isnan(self.values)]
        return next((10.0**-places for places in _DECIMALS if np.allclose(known, known.round(places), 0, 1e-9)), 0.0)


def head_start_of(values: np.ndarray, issued: pd.DatetimeIndex, valid: pd.DatetimeIndex) -> int | None:
    """The hours from the mean's start to the issue, if most issues show such a mean."""
    if not len(values):
        return None
    means = RunningMeans.of(values[-_ROWS_TO_TELL:], issued[-_ROWS_TO_TELL:], valid[-_ROWS_TO_TELL:], 0)
    shares = [(replace(means, hours=means.hours + hours).evidence() == 1).mean() for hours in _HEAD_STARTS]
    return int(np.argmax(shares)) if max(shares) > 0.5 else None
