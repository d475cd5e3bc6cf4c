"""Writing a run's report again, or comparing runs."""

from pathlib import Path

from fl_energy.errors import InputError
from fl_energy.reporting.run_pages import write_comparison_page, write_run_page
from fl_energy.runs.stored_run import PREDICTIONS, REPORT, Run, keeps_no_predictions, open_run

COMPARISON = "comparison.html"


def report(*runs: Run | str | Path, out: str | Path | None = None) -> Path:
    """Write one run's report again, or a page that compares several. Returns the page's path."""
    opened = [run if isinstance(run, Run) else open_run(run) for run in runs]
    if not opened:
        raise InputError("There is nothing to report on. Give at least one run folder.")
    for run in opened:
        if not ((run.path / PREDICTIONS).exists() or keeps_no_predictions(run)):
            raise InputError(f"{run.path} has no {PREDICTIONS} yet. Finish the run with --resume.")
    if len(opened) == 1:
        page = Path(out or opened[0].path / REPORT)
        write_run_page(page, opened[0])
    else:
        page = Path(out or COMPARISON)
        write_comparison_page(page, opened)
    return page
