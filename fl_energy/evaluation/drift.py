"""Whether a site has become another than its model knows. docs/updates.md gives the rules."""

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


@dataclass(frozen=True)
class Drift:
    kind: str
    since: date
    # The last day on which it showed, and whether that is the last that was scored.
    until: date
    current: bool
    evidence: str


def find_drift(days: pd.DataFrame, tested_rmse: float | None) -> list[Drift]:
    """`days` has a row per day: the means `error`, `size` and `square`, those of each baseline's `square <label>`,
    and whether a reading lay `outside` the known range."""
    recent = days.rolling(f"{WINDOW_DAYS}D")
    means, enough = recent.mean(), recent["error"].count() >= _FEWEST_DAYS
    share = means["error"] / means["size"]
    errors = means["error"].abs() / (recent["error"].std() / np.sqrt(recent["error"].count()))
    biased = enough & np.any([(share.abs() > size) & (errors > count) for size, count in _BIASES], axis=0)
    baselines = days.filter(like="square ")
    rmse, best = np.sqrt(means["square"]), np.sqrt(means[baselines.columns].min(axis=1))
    tested_rmse = tested_rmse or float(rmse.median())
    behind = enough & np.any([(rmse > one * best) & (rmse > other * tested_rmse) for one, other in _LOSSES], axis=0)
    # One bad day is no drift.
    beaten = days["square"] > baselines.min(axis=1)
    behind &= beaten.rolling(f"{WINDOW_DAYS}D").mean() > 0.5
    outside = recent["outside"].sum()
    alarms = {
        "bias": (biased, days["error"] * np.sign(share[biased].iloc[-1] if biased.any() else 1)),
        "lost skill": (behind, beaten.astype(float)),
        "beyond range": (outside >= _DAYS_OUTSIDE, days["outside"].astype(float)),
    }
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
        }
        found.append(Drift(kind, _onset(signal[:first]).date(), last.date(), last == days.index[-1], evidence[kind]))
    return found


def _onset(signal: pd.Series) -> pd.Timestamp:
    """The day, within the last window, from which on `signal` stands highest above half its latest level."""
    window = signal[signal.index[-1] - pd.Timedelta(days=WINDOW_DAYS - 1) :]
    level = min(window.nlargest(_DAYS_OUTSIDE).min(), window.iloc[-_FEWEST_DAYS:].mean())
    return (window - level / 2)[::-1].cumsum().idxmax()
