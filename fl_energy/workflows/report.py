"""A run's report again, a page that compares runs, or their scores as a table or a figure."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fl_energy.errors import InputError, suggestion
from fl_energy.reporting.pages.run_page import write_comparison_page
from fl_energy.reporting.tables import FORMS, paper_table
from fl_energy.runs.stored_run import REPORT
from fl_energy.workflows.opened_run import Run, as_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPARISON = "comparison.html"


def report(*runs: Run | str | Path, out: str | Path | None = None) -> Path:
    """Write one run's report again, or a page that compares several. Returns the page's path."""
    opened = _concluded(runs)
    if len(opened) == 1:
        page = Path(out or opened[0].path / REPORT)
        opened[0].write_page(page)
    else:
        if grids := [run for run in opened if run.config.grid]:
            raise InputError(f"{grids[0].path} is a grid, which has a page of its own. Give --table or --figure.")
        page = Path(out or COMPARISON)
        write_comparison_page(page, opened)
    return page


def table(
    *runs: Run | str | Path, form: str = "markdown", columns: str | Sequence[str] = (), against: str | None = None
) -> str:
    """The runs' test scores as Markdown, LaTeX or CSV. Significant differences from the method `against` are marked."""
    if form not in FORMS:
        raise InputError(f"There is no table form {form!r}. {suggestion(form, FORMS)}")
    names = [name.strip() for name in columns.split(",")] if isinstance(columns, str) else columns
    return paper_table(_concluded(runs), form, names, against)


def figure(*runs: Run | str | Path, of: str, out: str | Path | None = None) -> "Figure":
    """`of` is METRIC:KEY. With `out`, it is also written as PDF, SVG or PNG."""
    from fl_energy.reporting.charts.paper_figures import draw, save

    drawn = draw(_concluded(runs), of)
    if out is not None:
        save(drawn, Path(out).expanduser())
    return drawn


def _concluded(runs: Sequence[Run | str | Path]) -> list[Run]:
    if not runs:
        raise InputError("There is nothing to report on. Give at least one run folder.")
    opened = [as_run(run, or_grid=True) for run in runs]
    for run in opened:
        run.require_concluded()
    return opened
