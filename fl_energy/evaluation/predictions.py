"""Forecasts as rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.data.features import SiteFeatures


def quantile_column(level: float) -> str:
    return f"q{level}"


def prediction_table(
    label: str, features: SiteFeatures, origins: np.ndarray, forecasts: np.ndarray, levels: Sequence[float]
) -> pd.DataFrame:
    """A row per origin and lead; `actual` is NaN where nothing was measured."""
    series, positions = features.series, features.lead_positions(origins).ravel()
    issued = np.repeat(origins, features.windows.horizon)
    return pd.DataFrame(
        {
            "method": label,
            "site": series.site.name,
            "origin": series.times[issued],
            "time": series.times[positions],
            "lead": positions - issued,
            "actual": features.actual[positions],
            "forecast": forecasts[..., 0].ravel(),
        }
        | {quantile_column(level): forecasts[..., output].ravel() for output, level in enumerate(levels, start=1)}
    )
