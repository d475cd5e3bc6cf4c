"""Attack a simulated run as its coordinator could, and write down what that gets."""

from functools import partial
from pathlib import Path

import pandas as pd

from fl_energy.attacks.plan import attack, why_not
from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.errors import InputError
from fl_energy.reporting.pages.audit_page import write_audit_page
from fl_energy.reporting.verdicts.attacks_in_words import print_audit
from fl_energy.runs.csv_files import write_csv
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod
from fl_energy.runs.stored_sites import prepared_again
from fl_energy.workflows.opened_run import Run, as_run

TABLE, PAGE = "audit.csv", "audit.html"
_FIGURES = ("attack", "score", "chance", "usual_day", "margin")


def audit(
    run: Run | str | Path,
    data: str | Path,
    method: str | None = None,
    *,
    weather: str | Path | None = None,
    plugins: PluginFiles = (),
    out: str | Path | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """A row for each method and attack. `data` holds the run's own readings, and `out` is by default RUN/audit."""
    given = as_run(run)
    opened, folder = given.first_seed, Path(out).expanduser() if out else given.path / "audit"
    if any(site.remote for site in opened.stored.sites.values()):
        raise InputError(
            f"Sites of {given.path} are on their own machines. Audit a simulated run of the same settings."
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    load_plugin_files(plugins)
    labels, passed_over = _methods(opened, method)
    folder.mkdir(parents=True, exist_ok=True)
    audits = [attack(opened, label, partial(prepared_again, opened, data=data, weather=weather)) for label in labels]
    rows = [(one.method.label, *(getattr(found, key) for key in _FIGURES)) for one in audits for found in one.findings]
    write_csv(folder / TABLE, table := pd.DataFrame(rows, columns=["method", *_FIGURES]))
    write_audit_page(folder / PAGE, opened, audits, passed_over)
    if not quiet:
        print_audit(audits, passed_over, folder / PAGE)
    return table


def _methods(run: Run, asked: str | None) -> tuple[list[str], dict[str, str]]:
    """Those to attack, and by trained method why it is not."""
    run.require_method(asked or run.best_method)
    paths, entries = RunPaths(run.path), run.stored.finished
    labels = (
        [entries[asked].shared_model_of or asked]
        if asked
        else [one for one in entries if not entries[one].shared_model_of]
    )
    fitted = {label: FittedMethod.load(paths, label) for label in labels}
    reasons = {label: why for label, one in fitted.items() if (why := why_not(one.task.method))}
    passed_over = {label: why for label, why in reasons.items() if asked or fitted[label].task.method.is_trained}
    if len(reasons) == len(labels):
        causes = "".join(f" {label}: {why}." for label, why in passed_over.items())
        raise InputError(f"There is nothing to attack in {run.path}.{causes} Audit a method such as ffnn:fedavg.")
    for label in (open_to_attack := [label for label in labels if label not in reasons]):
        fitted[label].require_plugins(paths)
    return open_to_attack, passed_over
