"""A column with issue times, as values of each row's own interval: not a total or a mean since the issue."""

import numpy as np

from fl_energy.data.series.quantities import Quantities
from fl_energy.data.weather.accumulation import falls_within_issues
from fl_energy.data.weather.archive import IssueGrid
from fl_energy.data.weather.derived import radiation_columns
from fl_energy.data.weather.running_means import RunningMeans
from fl_energy.errors import InputError
from fl_energy.readers.columns import canonical
from fl_energy.readers.table import Table


def by_own_interval(table: Table, name: str, grid: IssueGrid, quantities: Quantities) -> tuple[np.ndarray, bool]:
    """The values, and whether any issue held means since its start. A service may change its ways between issues."""
    assert table.issued is not None
    key, values = canonical(name), table.values[name].to_numpy()
    if (quantity := quantities.found[key]) == "counter":
        if key in quantities.earlier.quantities and falls_within_issues(values, table.issued):
            raise InputError(f"{table.path}: {name!r} added up within each issue before, and does not now. Give it so.")
        return grid.rates(values), False
    if quantity != "running-mean" and not radiation_columns([name]):
        return values, False
    means = RunningMeans.of(values, table.issued, table.values.index, quantities.head_starts.get(key, 0))
    averaged = means.evidence() > (-1 if quantity == "running-mean" else 0)
    return means.by_step(averaged), bool(averaged.any())
