"""Weather fields that add up from the start of a forecast, as radiation and rain often do."""

import numpy as np
import pandas as pd

_LEAST_RISES = 20
_LEAST_RESTARTS = 5
# Of the range. Packed weather files round their totals, which then slip a little.
_SLIP = 1e-3
_STRAY_FALLS = 0.02
_FALLS_OF_NO_TOTAL = 0.25


def adds_up_within_issues(values: np.ndarray, issued: pd.DatetimeIndex) -> bool:
    changes = np.diff(values)[issued[1:] == issued[:-1]]
    rises = int((changes > 0).sum())
    return rises >= _LEAST_RISES and (changes < -_SLIP * _range(values)).sum() <= _STRAY_FALLS * rises


def falls_within_issues(values: np.ndarray, issued: pd.DatetimeIndex) -> bool:
    """Too often for a total."""
    changes = np.diff(values)[issued[1:] == issued[:-1]]
    return bool((changes < -_SLIP * _range(values)).sum() > max(_FALLS_OF_NO_TOTAL * (changes > 0).sum(), 2))


def daily_restart(column: pd.Series) -> int | None:
    """The minute of the day at which a column starts over, if it falls at no other."""
    changes = column.diff()
    falls = pd.Series(_minutes(column.index)[changes < -_SLIP * _range(column.to_numpy())])
    if len(falls) < _LEAST_RESTARTS or (changes > 0).sum() < max(_LEAST_RISES, 2 * len(falls)):
        return None
    minute = int(falls.mode().iloc[0])
    return minute if (falls != minute).mean() <= _STRAY_FALLS else None


def daily_rates(column: pd.Series, restart: int, step: pd.Timedelta) -> pd.Series:
    """The amount per step, up to each stamp. Nothing is said across a missing row."""
    spans = column.index.to_series().diff()
    usual = spans.mode().iloc[0] if len(column) > 1 else step
    rises = column.diff().where(spans == usual).where(_minutes(column.index) != restart, column)
    return rises.clip(lower=0) * (step / usual)


def _minutes(times: pd.DatetimeIndex) -> np.ndarray:
    return (times.hour * 60 + times.minute).to_numpy()


def _range(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.ptp(known)) if known.size else 0.0
