"""A run's report, and the page that compares runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from fl_energy.data.series.clock import describe_step
from fl_energy.evaluation.comparison import BLOCK_DAYS, RESAMPLES
from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.evaluation.scorecard import nominal_coverage
from fl_energy.reporting.charts.error_charts import ErrorCharts
from fl_energy.reporting.charts.federation_charts import FederationCharts
from fl_energy.reporting.charts.figures import escaped, figure, markers, rounded
from fl_energy.reporting.charts.gain_charts import GainCharts
from fl_energy.reporting.formats import digits_of
from fl_energy.reporting.local_time import local_periods
from fl_energy.reporting.pages.render import rendered, write_page
from fl_energy.reporting.total_display import total_content
from fl_energy.reporting.verdicts import sentences
from fl_energy.reporting.verdicts.gains import gains_over
from fl_energy.reporting.verdicts.harm import STANDS_OUT, harm_of
from fl_energy.reporting.verdicts.neighbour_gain import verdict_on_neighbours
from fl_energy.reporting.verdicts.pretrained import verdict_on_pretrained
from fl_energy.reporting.verdicts.typical_error import typical_error
from fl_energy.runs.stored_run import StoredRun, scored_on_the_same_rows


def summary_html(run: StoredRun, first_seed: StoredRun) -> str:
    return rendered(
        "notebook.html",
        run=run,
        summary=run.summary(),
        why_best=sentences.why_default(run),
        warnings=sentences.verdict_warnings(first_seed) + sentences.on_coarse_scores([first_seed]),
    )


def common_content(run: StoredRun, first_seed: StoredRun, summary: pd.DataFrame) -> dict[str, Any]:
    """What the report of one seed and that of several both have."""
    return {
        "config": run.config,
        "settings": yaml.safe_dump(run.config.model_dump(mode="json"), sort_keys=False, allow_unicode=True),
        "record": first_seed.stored,
        "methods": first_seed.stored.finished,
        "summary": summary,
        "digits": digits_of(summary.min(numeric_only=True)),
        "best": run.best_method,
        "on_default": sentences.on_pooled_default(first_seed, run.best_method),
        "on_pretrained": verdict_on_pretrained(run, first_seed),
        "baseline": run.best_baseline,
        "total": total_content(run.total, run.best_method, nominal_coverage(run.config.quantiles)),
        "verdict_warnings": sentences.verdict_warnings(first_seed),
    }


def write_run_page(path: Path, run: StoredRun) -> None:
    if run.stored.is_untested:
        write_page(path, "untested.html", name=run.config.name, sentences=verdict_on_pretrained(run, run))
        return
    summary = run.summary()
    charts, federation = ErrorCharts(run, summary), FederationCharts(run, summary)
    reference, differences = charts.reference, GainCharts(run, summary)
    gains = gains_over(run, reference)
    site_errors = run.site_metrics.pivot_table("nrmse", "site", "method", dropna=False)[summary.index]
    content = {
        "charts": charts,
        "differences": differences,
        "why_best": sentences.why_default(run),
        "coarse_leads": DIGITS in run.metrics,
        "on_sharing": verdict_on_neighbours([run]) + sentences.secure_sums(run),
        "step": describe_step(pd.Timedelta(seconds=run.stored.step_seconds)),
        "counted": list(
            dict.fromkeys(name for site in run.stored.sites.values() for name, count in site.counts.items() if count)
        ),
        "winner": summary.index[0],
        "reference": reference,
        "gains": gains,
        "update": sentences.verdict_on_update(run),
        "update_errors": sentences.update_errors(run),
        "typical_error": typical_error([run], summary.index[0]) + sentences.on_coarse_scores([run]),
        "periods": local_periods(run.stored),
        "far_behind": [label for label in summary.index if label not in charts.contenders],
        "bootstrap": {"days": BLOCK_DAYS, "resamples": RESAMPLES},
        "site_errors": site_errors,
        "sites_gaining": site_errors.lt(site_errors[reference], axis=0).sum(),
        "site_gains": differences.gains_by("site"),
        "summed_errors": federation.summed_errors(),
        "summed": federation.summed_forecast(),
        "silhouettes": federation.silhouettes(),
        "distances": federation.distances(),
        "against_epsilon": federation.accuracy_against_epsilon(),
        "simulated_time": federation.against_simulated_time(),
        "harm": harm_of(run, summary),
        "stands_out": STANDS_OUT,
        "methods_with": federation.methods_with,
        "guarantee": sentences.guarantee,
        "convergence": charts.convergence(),
        "fans": charts.fans_by_site(run.best_method),
        "forecasts": charts.forecasts_by_site(),
    }
    write_page(path, "report.html", **common_content(run, run, summary), **content)


def write_comparison_page(path: Path, runs: Sequence[StoredRun]) -> None:
    summaries = [(str(run.path), run.summary()) for run in runs]
    points = []
    for run, (name, summary) in zip(runs, summaries, strict=True):
        # A baseline would flatten the others, so it is drawn only where it wins.
        shown = [label for label in summary.index if run.methods[label]["scheme"] or label == summary.index[0]]
        points.append(markers(name, rounded(summary.loc[shown, "nrmse"]), map(escaped, shown), size=11, opacity=0.8))
    height = 140 + 32 * len({label for point in points for label in point["y"]})
    write_page(
        path,
        "comparison.html",
        summaries=summaries,
        same_rows=scored_on_the_same_rows(runs),
        coarse=[name for name, summary in summaries if DIGITS in summary],
        simulated=[str(run.path) for run in runs if run.config.data.simulate],
        chart=figure(points, {"title": "Test nRMSE"}, {"type": "category", "autorange": "reversed"}, height=height),
    )
