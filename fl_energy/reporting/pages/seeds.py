"""The one report of several seeds."""

import os
from pathlib import Path
from urllib.parse import quote

import yaml

from fl_energy.config.schemes import capabilities_of
from fl_energy.reporting.charts.gains import gains_with_intervals
from fl_energy.reporting.charts.run import colours_of, figure, numbers, plain
from fl_energy.reporting.formats import digits_of
from fl_energy.reporting.pages.render import write_page
from fl_energy.reporting.verdicts.gains import contenders, gains_over_seeds
from fl_energy.reporting.verdicts.neighbours import verdict_on_neighbours
from fl_energy.reporting.verdicts.run import (
    guarantees,
    on_pooled_default,
    secure_sums,
    verdict_over_seeds,
    verdict_warnings,
)
from fl_energy.runs.seed_scores import scores_by_seed
from fl_energy.runs.stored_run import REPORT, StoredRun


def write_seeds_page(path: Path, group: StoredRun, runs: list[StoredRun]) -> None:
    scores, summary, first = scores_by_seed(runs), group.summary(), runs[0].stored
    reference, gains = gains_over_seeds(runs)
    # Baselines do not vary, and would flatten the others.
    trained = [label for label in summary.index if first.finished[label].scheme]
    errors = scores["nrmse"].unstack("method")[trained or summary.index]
    points = [
        {
            "name": f"seed {seed}",
            "x": list(map(plain, row.index)),
            "y": numbers(row),
            "mode": "markers",
            "marker": {"size": 9},
        }
        for seed, row in errors.iterrows()
    ]
    close = {label: gains[label] for label in contenders(runs[0], summary) if label in gains}
    failures = [f"Left out, as under seed {run.config.seed}: {why}" for run in runs for why in run.stored.failures]
    write_page(
        path,
        "seeds.html",
        config=group.config,
        settings=yaml.safe_dump(group.config.model_dump(mode="json"), sort_keys=False, allow_unicode=True),
        sites=len(first.sites),
        links={
            run.config.seed: quote(Path(os.path.relpath(run.path / REPORT, path.parent)).as_posix()) for run in runs
        },
        warnings=failures + first.warnings,
        verdict=verdict_over_seeds(runs) + verdict_on_neighbours(runs) + secure_sums(runs[0]),
        verdict_warnings=verdict_warnings(runs[0]),
        guarantees=guarantees(runs),
        best=group.best_method,
        on_default=on_pooled_default(runs[0], group.best_method),
        baseline=group.best_baseline,
        digits=digits_of(summary.min()),
        summary=summary,
        pooling=[label for label, entry in first.finished.items() if capabilities_of(entry.scheme).pools_readings],
        reference=reference,
        gains=gains,
        overall=gains_with_intervals(close, reference, colours_of(runs[0])),
        by_seed=figure(points, {"type": "category"}, {"title": "Test nRMSE"}),
    )
