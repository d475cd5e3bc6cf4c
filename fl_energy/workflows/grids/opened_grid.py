"""A grid as the Python API hands it out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from fl_energy.errors import InputError
from fl_energy.runs.stored_grid import StoredGrid
from fl_energy.runs.stored_run import StoredRun
from fl_energy.workflows.opened_run import Run, SeveralRuns


class GridRuns(StoredGrid, SeveralRuns):
    """Tables hold all points and seeds."""

    @property
    def seeds(self) -> dict[int, Run]:
        self._refuse()

    @property
    def best_method(self) -> str:
        self._refuse()

    @property
    def best_baseline(self) -> str:
        self._refuse()

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        self._refuse()

    def require_concluded(self) -> None:
        if (self.cells["status"] == "to do").any():
            raise InputError(f"{self.path} has cells to do. Finish it with `fl-energy run --resume`.")

    def write_page(self, path: Path) -> None:
        from fl_energy.reporting.pages.grid_page import write_grid_page

        write_grid_page(path, self)

    def print_results(self) -> None:
        from fl_energy.reporting.pages.grid_page import print_grid

        print_grid(self)

    def _repr_html_(self) -> str | None:
        try:
            return self.summary().filter([*self.keys, "nrmse", "nrmse_sd", "epsilon", "bytes", "seconds"]).to_html()
        except InputError:
            return None

    def _of_all(self, table: Callable[[StoredRun], pd.DataFrame]) -> pd.DataFrame:
        tables = [point.with_keys(table(run), seed=run.config.seed) for point in self.points for run in point.runs]
        return pd.concat(tables, ignore_index=True)

    def _refuse(self) -> NoReturn:
        raise InputError(f"{self.path} is a grid of many runs. Open one of the folders that its `cells` lists.")
