"""Whether a site has become another than its model knows. docs/daily.md gives the rules and their false alarms."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

WINDOW_DAYS = 14
_FEWEST_DAYS = 7
# A bias counts from this share of the readings, if it is this many standard errors of the daily errors.
_BIAS_SHARE = 0.25
_BIAS_ERRORS = 4.0
# Skill is lost where the RMSE is this many times the best baseline's, and the test period's.
_BEHIND_BASELINE = 1.2
_BEHIND_TEST = 1.5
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
    biased = enough & (share.abs() > _BIAS_SHARE) & (errors > _BIAS_ERRORS)
    baselines = days.filter(like="square ")
    rmse, best = np.sqrt(means["square"]), np.sqrt(means[baselines.columns].min(axis=1))
    behind = enough & (rmse > _BEHIND_BASELINE * best) & (rmse > _BEHIND_TEST * (tested_rmse or 0))
    # One bad day is no drift.
    behind &= (days["square"] > baselines.min(axis=1)).rolling(f"{WINDOW_DAYS}D").mean() > 0.5
    outside = recent["outside"].sum()
    alarms = {
        "bias": (biased, days["error"] * np.sign(share[biased].iloc[-1] if biased.any() else 1)),
        "lost skill": (behind, days["square"]),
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
            "bias": f"forecasts are too {'high' if share[last] > 0 else 'low'} by {abs(share[last]):.0%}",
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
