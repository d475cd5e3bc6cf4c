"""The one report of several seeds."""

import os
from pathlib import Path
from urllib.parse import quote

from fl_energy.reporting.charts.figures import escaped, figure, markers, rounded
from fl_energy.reporting.charts.gain_charts import GainCharts
from fl_energy.reporting.pages.render import write_page
from fl_energy.reporting.pages.run_page import common_content
from fl_energy.reporting.verdicts.gains import gains_over_seeds
from fl_energy.reporting.verdicts.neighbour_gain import verdict_on_neighbours
from fl_energy.reporting.verdicts.sentences import guarantees, secure_sums, verdict_over_seeds
from fl_energy.runs.seed_scores import scores_by_seed
from fl_energy.runs.stored_run import REPORT, StoredRun


def write_seeds_page(path: Path, group: StoredRun, runs: list[StoredRun]) -> None:
    scores, summary, first = scores_by_seed(runs), group.summary(), runs[0].stored
    reference, gains = gains_over_seeds(runs)
    # Baselines do not vary, and would flatten the others.
    trained = [label for label in summary.index if first.finished[label].scheme]
    errors = scores["nrmse"].unstack("method")[trained or summary.index]
    points = [markers(f"seed {seed}", map(escaped, row.index), rounded(row), size=9) for seed, row in errors.iterrows()]
    failures = [f"Left out, as under seed {run.config.seed}: {why}" for run in runs for why in run.stored.failures]
    write_page(
        path,
        "seeds.html",
        **common_content(group, runs[0], summary),
        links={
            run.config.seed: quote(Path(os.path.relpath(run.path / REPORT, path.parent)).as_posix()) for run in runs
        },
        warnings=failures + first.warnings,
        verdict=verdict_over_seeds(runs) + verdict_on_neighbours(runs) + secure_sums(runs[0]),
        guarantees=guarantees(runs),
        reference=reference,
        gains=gains,
        overall=GainCharts(runs[0], summary).overall(gains),
        by_seed=figure(points, {"type": "category"}, {"title": "Test nRMSE"}),
    )
