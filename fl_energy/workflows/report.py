"""A run's report again, a page that compares runs, or their scores as a table."""

from collections.abc import Sequence
from pathlib import Path

from fl_energy.errors import InputError, suggestion
from fl_energy.reporting.pages.run_page import write_comparison_page
from fl_energy.reporting.tables import FORMS, paper_table
from fl_energy.runs.stored_run import REPORT
from fl_energy.workflows.opened_run import Run, as_run

COMPARISON = "comparison.html"


def report(*runs: Run | str | Path, out: str | Path | None = None) -> Path:
    """Write one run's report again, or a page that compares several. Returns the page's path."""
    opened = _concluded(runs)
    if len(opened) == 1:
        page = Path(out or opened[0].path / REPORT)
        opened[0].write_page(page)
    else:
        page = Path(out or COMPARISON)
        write_comparison_page(page, opened)
    return page


def table(*runs: Run | str | Path, form: str = "markdown") -> str:
    """The runs' test scores as Markdown, LaTeX or CSV."""
    if form not in FORMS:
        raise InputError(f"There is no table form {form!r}. {suggestion(form, FORMS)}")
    return paper_table(_concluded(runs), form)


def _concluded(runs: Sequence[Run | str | Path]) -> list[Run]:
    if not runs:
        raise InputError("There is nothing to report on. Give at least one run folder.")
    opened = list(map(as_run, runs))
    for run in opened:
        run.require_concluded()
    return opened
