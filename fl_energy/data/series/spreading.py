"""Energy with uneven stamps on a regular clock. Each amount is spread over the time in which it arose."""

import numpy as np
import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.data.series.clock import microseconds

# The readings whose median spacing is the step at their middle. A median keeps a change of step sharp.
_NEIGHBOURS = 11
# Times that step: a reading is missing.
_GAP = 1.75
# Times the new step: how long a counter may be silent.
_SILENCE = 2


def lengths_of(times: pd.DatetimeIndex, convention: Convention) -> np.ndarray:
    """In microseconds, the interval of each reading: up to its neighbour, unless a gap lies between."""
    spacings = np.diff(microseconds(times)).astype(float)
    usual = pd.Series(spacings).rolling(_NEIGHBOURS, center=True, min_periods=1).quantile(0.5, "lower").to_numpy()
    lengths = np.where(spacings < _GAP * usual, spacings, usual)
    return np.append(lengths, usual[-1]) if convention == "start" else np.insert(lengths, 0, usual[0])


def spread_energy(energy: pd.Series, lengths: np.ndarray, ticks: pd.DatetimeIndex, convention: Convention) -> pd.Series:
    stamps = microseconds(energy.index)
    starts = stamps if convention == "start" else stamps - lengths.astype(int)
    sums = _between_ticks(starts, starts + lengths.astype(int), energy.to_numpy(), ticks)
    return pd.Series(sums, ticks[:-1] if convention == "start" else ticks[1:])


def spread_rises(rises: pd.Series, ticks: pd.DatetimeIndex) -> pd.Series:
    """Of a counter, stamped at the end. A long silence is a gap, unless the counter all but stood still in it."""
    stamps, amounts = microseconds(rises.index), rises.to_numpy()[1:]
    silent = np.diff(stamps) > _SILENCE * np.diff(microseconds(ticks[:2]))[0]
    usual = amounts[~silent & (amounts > 0)]
    amounts = np.where(silent & (amounts > (np.median(usual) if usual.size else 0)), np.nan, amounts)
    return pd.Series(_between_ticks(stamps[:-1], stamps[1:], amounts, ticks), ticks[1:])


def _between_ticks(starts: np.ndarray, ends: np.ndarray, amounts: np.ndarray, ticks: pd.DatetimeIndex) -> np.ndarray:
    """A step that the amounts do not wholly cover is missing."""
    known, edges = ~np.isnan(amounts), microseconds(ticks)
    if not known.any():
        return np.full(len(edges) - 1, np.nan)
    corners = np.column_stack([starts, ends])[known].ravel() - edges[0]

    def within_steps(parts: np.ndarray) -> np.ndarray:
        so_far = np.repeat(np.append(0, np.cumsum(parts[known])), 2)[1:-1]
        return np.diff(np.interp(edges - edges[0], corners, so_far))

    whole = within_steps(ends - starts) >= np.diff(edges) * (1 - 1e-6)
    return np.where(whole, within_steps(amounts), np.nan)
