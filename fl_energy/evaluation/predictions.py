"""Forecasts as rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures


def quantile_column(level: float) -> str:
    return f"q{level}"


def prediction_table(
    label: str,
    features: SiteFeatures,
    origins: np.ndarray,
    forecasts: np.ndarray,
    levels: Sequence[float],
    cells: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row per origin and lead, or for these `cells`; `actual` is NaN where nothing was measured."""
    series, timing, horizon = features.series, features.timing(origins), features.windows.horizon
    delivered = timing.delivered(horizon) if cells is None else cells
    positions, values = timing.positions(horizon)[delivered], forecasts[delivered]
    return pd.DataFrame(
        {
            "method": label,
            "site": series.site.name,
            "origin": timing.issued.repeat(delivered.sum(axis=1)),
            "time": series.times[positions],
            "lead": timing.leads(horizon)[delivered],
            "actual": features.actual[positions],
            "forecast": values[:, 0],
        }
        | {quantile_column(level): values[:, output] for output, level in enumerate(levels, start=1)}
    )
