"""Whether a run has got far enough for its default method to be the one that it was meant to have."""

from pathlib import Path

from fl_energy.errors import listing
from fl_energy.runs.stored_models import Shelf
from fl_energy.workflows.opened_run import Run


def is_unfinished(run: Run) -> bool:
    """A run that has tried every method has ended, even if some of them failed."""
    if run.status != "failed":
        return run.status != "complete"
    asked = {method.label for method in run.config.trained_methods() + run.config.ensembles()}
    return any(asked - seed.stored.methods.keys() for seed in run.seeds.values())


def on_makeshift_default(run: Run) -> str | None:
    default, updated = run.best_method, run.stored.updated
    if is_unfinished(run):
        return _told(run.path, "is unfinished", default, "Finish it with `fl-energy run --resume`")
    failed = {label for seed in run.seeds.values() for label in seed.stored.methods.keys() - seed.stored.finished}
    if failed and (not run.methods[default]["scheme"] or (updated and updated.default in failed)):
        return _told(run.path, f"lacks {listing(sorted(failed))}, which failed", default, "Repeat it")
    return None


def on_remote_default(shelf: Shelf, labels: list[str], default: str) -> str | None:
    """A remote client is not told that the run has ended, but the baselines always come first."""
    if any(shelf.card(label).task.method.scheme for label in labels):
        return None
    return _told(shelf.paths.root, "has no trained method yet", default, "Let the run finish")


def _told(folder: Path, state: str, default: str, cure: str) -> str:
    return f"{folder} {state}, so {default!r} only stands in as its default. {cure}, or give --method."
