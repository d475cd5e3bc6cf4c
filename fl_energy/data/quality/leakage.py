"""Known-ahead covariates that give the answer away."""

import numpy as np

from fl_energy.data.series.site_series import SiteSeries
from fl_energy.errors import listing

_ALL_BUT_EQUAL = 0.99
_ROWS_PER_COVARIATE = 20


def leak_warning(series: SiteSeries, known_ahead: list[str], stop: int) -> str | None:
    """One covariate, or all in combination, as with a meter's other registers. Looks at the steps up to `stop`."""
    for names in [*([name] for name in known_ahead), *([known_ahead] if len(known_ahead) > 1 else [])]:
        columns = np.column_stack([series.measured, *(series.covariates[name] for name in names)])[:stop]
        columns = columns[~np.isnan(columns).any(axis=1)]
        if len(columns) < _ROWS_PER_COVARIATE * len(names) or np.ptp(columns[:, 0]) == 0:
            continue
        target, *_ = centred = (columns - columns.mean(axis=0)).T
        unexplained = target - centred[1:].T @ np.linalg.lstsq(centred[1:].T, target)[0]
        if 1 - unexplained.var() / target.var() > _ALL_BUT_EQUAL**2:
            return (
                f"Declared known ahead, {listing(names)} all but equals the target at site {series.site.name!r}. "
                "Unless it really is known in advance, the scores will be far too good."
            )
    return None
