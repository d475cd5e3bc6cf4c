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


def lengths_of(times: pd.DatetimeIndex, convention: Convention, in_hindsight: bool = True) -> np.ndarray:
    """In microseconds, the interval of each reading: up to its neighbour, unless a gap lies between."""
    spacings = np.diff(microseconds(times)).astype(float)
    around = pd.Series(spacings).rolling(_NEIGHBOURS, center=in_hindsight, min_periods=1)
    usual = around.quantile(0.5, "lower").to_numpy()
    lengths = np.where(spacings < _GAP * usual, spacings, usual)
    return np.append(lengths, usual[-1]) if convention == "start" else np.insert(lengths, 0, usual[0])


def spread_energy(energy: pd.Series, ticks: pd.DatetimeIndex, convention: Convention) -> pd.DataFrame:
    """Each step's `final` value, and its `provisional` one, in which no later stamp has a say."""

    def by_step(in_hindsight: bool) -> pd.DataFrame:
        stamps, lengths = microseconds(energy.index), lengths_of(energy.index, convention, in_hindsight).astype(int)
        starts = stamps if convention == "start" else stamps - lengths
        return _by_step(starts, starts + lengths, energy.to_numpy(), microseconds(ticks), _GAP * lengths)

    steps = by_step(in_hindsight=False).assign(final=by_step(in_hindsight=True)["final"])
    steps.loc[steps["waited"] >= 1, "provisional"] = np.nan
    return steps.set_axis(ticks[:-1] if convention == "start" else ticks[1:])


def spread_rises(rises: pd.Series, ticks: pd.DatetimeIndex) -> pd.DataFrame:
    """Of a counter, stamped at the end. A long silence is a gap, unless the counter all but stood still in it."""
    stamps, amounts, edges = microseconds(rises.index), rises.to_numpy()[1:], microseconds(ticks)
    longest = np.full(len(amounts), _SILENCE * (edges[1] - edges[0]))
    silent = np.diff(stamps) > longest
    usual = pd.Series(amounts).where(~silent & (amounts > 0)).expanding().median().fillna(0)
    steps = _by_step(stamps[:-1], stamps[1:], np.where(silent & (amounts > usual), np.nan, amounts), edges, longest)
    steps["provisional"] = steps["provisional"].where(steps["waited"] <= _SILENCE, 0 * steps["final"])
    return steps.set_axis(ticks[1:])


def _by_step(
    starts: np.ndarray, ends: np.ndarray, amounts: np.ndarray, edges: np.ndarray, patience: np.ndarray
) -> pd.DataFrame:
    """An amount arrives at its end. Until the next does, but only for its `patience`, the last step's pace goes on."""
    known, step = ~np.isnan(amounts), edges[1] - edges[0]
    corners = np.column_stack([starts, ends])[known].ravel() - edges[0]

    def between(since: np.ndarray, until: np.ndarray) -> np.ndarray:
        """A span that the amounts do not wholly cover is missing."""
        if not known.any():
            return np.full(len(since), np.nan)
        so_far = (np.repeat(np.append(0, np.cumsum(one[known])), 2)[1:-1] for one in (amounts, ends - starts))
        amount, covered = (
            np.diff(np.interp([since - edges[0], until - edges[0]], corners, one), axis=0)[0] for one in so_far
        )
        return np.where(covered >= (until - since) * (1 - 1e-6), amount, np.nan)

    latest = np.searchsorted(ends, edges[1:], "right") - 1
    arrived = np.where(latest >= 0, ends[latest], edges[0] - step)
    waited = edges[1:] - arrived
    to_come = np.where(waited > 0, between(arrived - step, arrived) * np.minimum(waited / step, 1), 0)
    provisional = np.where(
        waited <= patience[latest], between(np.minimum(edges[:-1], arrived), arrived) + to_come, np.nan
    )
    return pd.DataFrame({"final": between(edges[:-1], edges[1:]), "provisional": provisional, "waited": waited / step})
