"""Whether a site has become another than its model knows. docs/reference/updates.md gives the rules."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

WINDOW_DAYS = 14
_FEWEST_DAYS = 7
# A bias counts from this share of the readings and this many standard errors. The smaller, the steadier it must be.
_BIASES = ((0.35, 4.0), (0.25, 5.5), (0.15, 8.0))
# Skill is lost where the RMSE is so many times the best baseline's, and so many times the test period's.
_LOSSES = ((1.5, 1.0), (1.1, 2.0))
_DAYS_OUTSIDE = 3
# An interval is too narrow where it misses half as often again as it should, by at least and at most these shares.
_SHORTFALL = (0.05, 0.1)
# Over so many days, and by so many standard errors. A day's rows tend to miss together, so a small lack takes weeks.
_INTERVAL_WINDOWS = ((WINDOW_DAYS, 4.0), (42, 2.5))


@dataclass(frozen=True)
class Drift:
    kind: str
    since: date
    # The last day on which it showed, and whether that is the last that was scored.
    until: date
    current: bool
    evidence: str


def find_drift(days: pd.DataFrame, tested_rmse: float | None, promised: float | None = None) -> list[Drift]:
    """`days` has a row per day: the means `error`, `size` and `square`, those of each baseline's `square <label>`,
    whether a reading lay `outside` the known range, and the `coverage` of an interval that has `promised` one.
    Any `capacity` is a share of that for which `tested_rmse` holds."""
    recent = days.rolling(f"{WINDOW_DAYS}D")
    means, enough = recent.mean(), recent["error"].count() >= _FEWEST_DAYS
    share = means["error"] / means["size"]
    errors = means["error"].abs() / (recent["error"].std() / np.sqrt(recent["error"].count()))
    biased = enough & np.any([(share.abs() > size) & (errors > count) for size, count in _BIASES], axis=0)
    baselines = days.filter(like="square ")
    rmse, best = np.sqrt(means["square"]), np.sqrt(means[baselines.columns].min(axis=1))
    capacity = means.get("capacity", 1)
    tested = capacity * (tested_rmse or float((rmse / capacity).median()))
    behind = enough & np.any([(rmse > one * best) & (rmse > other * tested) for one, other in _LOSSES], axis=0)
    # One bad day is no drift.
    beaten = days["square"] > baselines.min(axis=1)
    behind &= beaten.rolling(f"{WINDOW_DAYS}D").mean() > 0.5
    outside = recent["outside"].sum()
    alarms = {
        "bias": (biased, days["error"] * np.sign(share[biased].iloc[-1] if biased.any() else 1)),
        "lost skill": (behind, beaten.astype(float)),
        "beyond range": (outside >= _DAYS_OUTSIDE, days["outside"].astype(float)),
    }
    held = pd.Series(np.nan, days.index)
    if promised:
        held = _held_too_little(days["coverage"], promised)
        alarms["interval"] = (held.notna(), promised - days["coverage"].fillna(promised))
    found = []
    for kind, (alarm, signal) in alarms.items():
        if not alarm.any():
            continue
        raised = alarm.index[alarm]
        # The latest spell. A pause shorter than the window does not end one.
        first = raised[(raised.to_series().diff() <= pd.Timedelta(days=WINDOW_DAYS)).eq(False)][-1]
        last = raised[-1]
        evidence = {
            "bias": f"forecasts are too {'high' if share[last] > 0 else 'low'} by {abs(means['error'][last]):.3g}",
            "lost skill": f"the RMSE is {rmse[last]:.3g}, and the best baseline's {best[last]:.3g}",
            "beyond range": f"readings leave the range that the model knows on {outside[last]:.0f} days",
            "interval": f"the {promised or 0:.0%} interval holds only {held[last]:.0%} of the readings",
        }
        onset = _onset(signal[:first], _INTERVAL_WINDOWS[-1][0] if kind == "interval" else WINDOW_DAYS)
        found.append(Drift(kind, onset.date(), last.date(), last == days.index[-1], evidence[kind]))
    return found


def _held_too_little(coverage: pd.Series, promised: float) -> pd.Series:
    """For each day on which the interval is too narrow, the share that it has held; else NaN."""
    held, least = pd.Series(np.nan, coverage.index), np.clip((1 - promised) / 2, *_SHORTFALL)
    for days, errors in _INTERVAL_WINDOWS:
        recent = coverage.rolling(f"{days}D")
        mean, count = recent.mean(), recent.count()
        clear = promised - mean > np.maximum(least, errors * recent.std() / np.sqrt(count))
        held = held.fillna(mean.where(clear & (count >= days / 2)))
    return held


def _onset(signal: pd.Series, days: int) -> pd.Timestamp:
    """The day, within the last `days`, from which on `signal` stands highest above half its latest level."""
    window = signal[signal.index[-1] - pd.Timedelta(days=days - 1) :]
    level = min(window.nlargest(_DAYS_OUTSIDE).min(), window.iloc[-_FEWEST_DAYS:].mean())
    return (window - level / 2)[::-1].cumsum().idxmax()
