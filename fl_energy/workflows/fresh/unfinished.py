"""Whether a run has got far enough for its default method to be the one that it was meant to have."""

from pathlib import Path
from typing import Any

from fl_energy.errors import listing
from fl_energy.runs.stored_models import ModelStore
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


def on_remote_default(store: ModelStore, record: dict[str, Any], default: str) -> str | None:
    """`record` is site.json. An earlier release's does not say whether more will come, but baselines come first."""
    only_baselines = not any(store.fitted(label).task.method.scheme for label in record["methods"])
    if not record.get("more_to_come", only_baselines):
        return None
    return _told(store.paths.root, "lacks some of the run's methods", default, "Let the run finish")


def _told(folder: Path, state: str, default: str, cure: str) -> str:
    return f"{folder} {state}, so {default!r} only stands in as its default. {cure}, or give --method."
