"""Power that is logged only when it changes. Each value holds until the next, and counts by that time."""

import numpy as np
import pandas as pd

from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.spreading import lengths_of

_DAY = 86400e6
# More than a night and a dropout.
_SILENCES_A_DAY = 3
_SILENT_SHARE = 0.25
# On a clock, fewer empty ticks than this are readings that were lost.
_SILENT_SHARE_ON_A_CLOCK = 0.5
# Times a usual day's longest silence.
_PATIENCE = 3


def longest_hold(times: pd.DatetimeIndex, on_a_clock: bool) -> float | None:
    """In seconds: how long such a logger may be silent. None for one that reports by time."""
    if len(times) <= _SILENCES_A_DAY:
        return None
    spacings = np.diff(microseconds(times))
    beyond = spacings - lengths_of(times, "start")[:-1]
    days = pd.DataFrame({"spacing": spacings, "silent": beyond > 0, "beyond": beyond}).groupby(times[:-1].normalize())
    shares = days["beyond"].sum() / days["spacing"].sum()
    enough = _SILENT_SHARE_ON_A_CLOCK if on_a_clock else _SILENT_SHARE
    if days["silent"].sum().median() < _SILENCES_A_DAY or shares.median() < enough:
        return None
    return float(min(_PATIENCE * days["spacing"].max().median(), _DAY) / 1e6)


def held_means(power: pd.Series, ticks: pd.DatetimeIndex, hold: float) -> pd.DataFrame:
    """Between the ticks: the `final` mean, and the `provisional` one, which cannot know how long a silence will last.

    A blank ends a value. A zero holds for up to a day, as through a night.
    """
    edges, stamps, values = microseconds(ticks), microseconds(power.index), power.to_numpy()
    spacings = np.diff(stamps, append=edges[-1])
    patience = np.where(np.isnan(values), 0, np.where(values == 0, _DAY, hold * 1e6))

    def means(lengths: np.ndarray) -> np.ndarray:
        corners = np.column_stack([stamps, stamps + lengths]).ravel() - edges[0]
        so_far = (
            np.repeat(np.append(0, np.cumsum(one)), 2)[1:-1] for one in (np.nan_to_num(values) * lengths, lengths)
        )
        amount, covered = (np.diff(np.interp(edges - edges[0], corners, one)) for one in so_far)
        return np.where(covered >= np.diff(edges) * (1 - 1e-6), amount / np.diff(edges), np.nan)

    final, provisional = means(np.where(spacings <= patience, spacings, 0)), means(np.minimum(spacings, patience))
    return pd.DataFrame({"final": final, "provisional": provisional})
