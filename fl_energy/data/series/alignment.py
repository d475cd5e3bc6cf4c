"""A covariate on the target's clock. A past-only one never shows a value before it was known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.data.series.clock import grid_offsets, usual_step
from fl_energy.memo import memoised

_FOR_EVER = pd.Timedelta(days=36_500)
_TO_MIDDLE = {"start": 0.5, "end": -0.5, None: 0.0}


@dataclass(frozen=True)
class TargetClock:
    times: pd.DatetimeIndex
    step: pd.Timedelta
    convention: Convention | None
    max_gap: int

    @memoised
    def join(self, column: pd.Series, convention: Convention | None, snap: pd.Timedelta, ahead: bool) -> np.ndarray:
        """`snap` is how far a stamp may be from a tick and still count as on it."""
        known = column.dropna()
        if known.empty:
            return np.full(len(self.times), np.nan)
        own_step = usual_step(known.index) if len(known) > 1 else self.step
        stamps = known.index + self.shift(own_step, convention, ahead)
        offsets = grid_offsets(stamps, self.times[0], self.step)
        stamps = stamps - offsets.where(abs(offsets) <= min(snap, own_step / 4), pd.Timedelta(0))
        if own_step < self.step:
            stamps = stamps + (self.times[0] - stamps) % self.step
        known = known.set_axis(stamps)
        if not stamps.is_unique:
            known = known.groupby(level=0).mean()
        step = max(own_step, self.step)
        lifetime = step * (min(self.max_gap, _FOR_EVER // step) + 1) - pd.Timedelta(1, "us")
        latest = known.reindex(self.times, method="ffill", tolerance=lifetime).to_numpy()
        between_ticks = bool(convention and self.convention and ((known.index - self.times[0]) % self.step).any())
        if ahead and (own_step > self.step or between_ticks):
            return np.where(
                np.isnan(latest), np.nan, np.interp(self._seconds(self.times), self._seconds(known.index), known)
            )
        return latest

    def shift(self, own_step: pd.Timedelta, convention: Convention | None, ahead: bool) -> pd.Timedelta:
        """From a covariate's stamp to the stamp of the target's interval that it belongs to."""
        none = pd.Timedelta(0)
        if ahead and convention and own_step > self.step:
            # Interpolation runs between the middles of the intervals.
            return own_step * _TO_MIDDLE[convention] - self.step * _TO_MIDDLE[self.convention]
        if ahead and not (convention and self.convention):
            return none
        # A value stamped at the start of its interval is known only at the end.
        own_delay = own_step if convention == "start" else none
        return own_delay - (self.step if self.convention == "start" and (ahead or convention == "start") else none)

    def _seconds(self, times: pd.DatetimeIndex) -> np.ndarray:
        return (times - self.times[0]).total_seconds().to_numpy()
