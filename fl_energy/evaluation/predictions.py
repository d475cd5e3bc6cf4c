"""Forecasts as rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fl_energy.data.features.site_features import SiteFeatures


def quantile_column(level: float) -> str:
    return f"q{level}"


def prediction_columns(
    label: str,
    features: SiteFeatures,
    origins: np.ndarray,
    forecasts: np.ndarray,
    levels: Sequence[float],
    cells: np.ndarray | None = None,
) -> dict[str, Any]:
    """A row per origin and lead, or for these `cells`; `actual` is NaN where nothing was measured.

    Not yet a DataFrame, which takes longer to make than all the rest.
    """
    series, timing, horizon = features.series, features.timing(origins), features.windows.horizon
    delivered = timing.delivered(horizon) if cells is None else cells
    positions, values = timing.positions(horizon)[delivered], forecasts[delivered]
    return {
        "method": label,
        "site": series.site.name,
        "origin": timing.issued.repeat(delivered.sum(axis=1)),
        "time": series.times[positions],
        "lead": timing.leads(horizon)[delivered],
        "actual": features.actual[positions],
        "forecast": values[:, 0],
    } | {quantile_column(level): values[:, output] for output, level in enumerate(levels, start=1)}
