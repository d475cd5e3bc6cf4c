"""A run as the Python API hands it out. Lightning and Plotly are imported only by the members that need them."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from fl_energy.config.schemes import ENSEMBLE
from fl_energy.errors import InputError
from fl_energy.runs.record import RECORD, SEEDS_RECORD, RunRecord
from fl_energy.runs.seed_scores import scores_by_seed, seed_folder, summary_over_seeds
from fl_energy.runs.stored_grid import GRID_RECORD, GridRecord
from fl_energy.runs.stored_run import Point, StoredRun, chosen_on_validation, described

if TYPE_CHECKING:
    from plotly.graph_objects import Figure
    from pytorch_lightning import LightningModule

    from fl_energy.training.datamodule import SiteDataModule


class Run(StoredRun):
    @property
    def seeds(self) -> dict[int, "Run"]:
        """The run of each seed."""
        return {self.config.seed: self}

    @property
    def first_seed(self) -> "Run":
        return next(iter(self.seeds.values()))

    def model(self, method: str | None = None, site: str | None = None) -> "LightningModule":
        """A trained model, ready to forecast. `site` is needed where sites or clusters have their own."""
        from fl_energy.runs.for_lightning import trained_module

        label, entries = method or self.best_method, self.first_seed.stored.finished
        if method is None and entries[label].scheme == ENSEMBLE:
            label = min(self.first_seed.members_of(label), key=lambda one: entries[one].validation_loss)
        return trained_module(self.first_seed, label, site)

    def datamodule(self, site: str, *, data: str | Path | None = None, method: str | None = None) -> "SiteDataModule":
        """A site's three periods, as the run had them. `data` says where the same readings now lie.

        A `method` of the model `chronos` has windows of its own.
        """
        from fl_energy.runs.for_lightning import site_datamodule

        return site_datamodule(self.first_seed, site, data, method)

    def plot(self, site: str, method: str | None = None) -> "Figure":
        """A method's forecasts at the last lead against the readings, over the test period."""
        from plotly.graph_objects import Figure

        from fl_energy.reporting.charts.run_charts import RunCharts

        run, label = self.first_seed, method or self.best_method
        run.require_method(label)
        if not (len(run.total) and site in set(run.total["site"])):
            run.require_site(site)
        run.require_predictions()
        return Figure(RunCharts(run).forecast_at(site, label))

    def write_page(self, path: Path) -> None:
        from fl_energy.reporting.pages.run_page import write_run_page

        write_run_page(path, self)

    def print_results(self) -> None:
        from fl_energy.reporting.terminal import print_results

        print_results(self, list(self.seeds.values()))

    def _repr_html_(self) -> str | None:
        """Until it has a summary, a notebook shows its repr."""
        from fl_energy.reporting.pages.run_page import summary_html

        try:
            return self.summary().to_html() if self.stored.cell else summary_html(self, self.first_seed)
        except InputError:
            return None


class SeveralRuns(Run):
    """Its tables hold the rows of them all."""

    @property
    def metrics(self) -> pd.DataFrame:
        return self._of_all(lambda run: run.metrics)

    @property
    def site_metrics(self) -> pd.DataFrame:
        return self._of_all(lambda run: run.site_metrics)

    @property
    def total(self) -> pd.DataFrame:
        return self._of_all(lambda run: run.total)

    @property
    def history(self) -> pd.DataFrame:
        return self._of_all(lambda run: run.history)

    def predictions(self, method: str | None = None, site: str | None = None) -> pd.DataFrame:
        return self._of_all(lambda run: run.predictions(method, site))

    def _of_all(self, table: Callable[[StoredRun], pd.DataFrame]) -> pd.DataFrame:
        raise NotImplementedError


class SeedRuns(SeveralRuns):
    """Tables hold all seeds. Models, forecasts and plots are the first seed's."""

    @cached_property
    def _runs(self) -> dict[int, Run]:
        folders = {seed: seed_folder(self.path, seed) for seed in self.config.seeds or ()}
        if waiting := [seed for seed, folder in folders.items() if not holds_run(folder)]:
            raise InputError(
                f"{self.path} has no run for seed {waiting[0]} yet. Finish it with `fl-energy run --resume`."
            )
        return {seed: open_run(folder) for seed, folder in folders.items()}

    @property
    def seeds(self) -> dict[int, Run]:
        return dict(self._runs)

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """The first seed's entries, of the methods that finished under all."""
        finished = [run.stored.finished for run in self._runs.values()]
        return {
            label: entry for label, entry in self.first_seed.methods.items() if all(label in one for one in finished)
        }

    @property
    def best_method(self) -> str:
        return chosen_on_validation(list(self._runs.values()))

    @property
    def best_baseline(self) -> str:
        return self.first_seed.best_baseline

    def summary(self) -> pd.DataFrame:
        return described(summary_over_seeds(scores_by_seed(self._runs.values())), self.first_seed)

    def every_score(self) -> pd.DataFrame:
        return scores_by_seed(self._runs.values()).groupby("method", sort=False).mean()

    @property
    def points(self) -> list[Point]:
        return [Point({}, [*self._runs.values()])]

    def require_concluded(self) -> None:
        for run in self._runs.values():
            run.require_concluded()

    def write_page(self, path: Path) -> None:
        from fl_energy.reporting.pages.seeds_page import write_seeds_page

        write_seeds_page(path, self, list(self._runs.values()))

    def _of_all(self, table: Callable[[StoredRun], pd.DataFrame]) -> pd.DataFrame:
        tables = {seed: table(run) for seed, run in self._runs.items()}
        return pd.concat(tables, names=["seed"]).reset_index("seed").reset_index(drop=True)


def holds_run(folder: Path) -> bool:
    return (folder / RECORD).is_file() or (folder / SEEDS_RECORD).is_file()


def open_run(path: str | Path) -> Run:
    folder = Path(path).expanduser()
    if (folder / GRID_RECORD).is_file():
        from fl_energy.workflows.grids.opened_grid import GridRuns

        return GridRuns(folder, GridRecord.load(folder / GRID_RECORD))
    if not holds_run(folder):
        raise InputError(
            f"{folder} is not a run folder: it has no {RECORD}. Give the folder that a run wrote. "
            "If its command was killed this early, give that command again."
        )
    kind, file = (Run, RECORD) if (folder / RECORD).is_file() else (SeedRuns, SEEDS_RECORD)
    return kind(folder, RunRecord.load(folder / file))


def as_run(run: Run | str | Path, or_grid: bool = False) -> Run:
    opened = run if isinstance(run, Run) else open_run(run)
    if opened.stored.cell or (opened.config.grid and not or_grid):
        raise InputError(
            f"{opened.path} is {'a cell of ' * bool(opened.stored.cell)}a grid, which is for comparing. To work with "
            "one of its points, run that alone, with its values in place of the grid."
        )
    return opened
