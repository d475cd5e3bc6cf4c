"""A run's report, and the page that compares runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from fl_energy.data.clock import describe_step
from fl_energy.evaluation.comparison import BLOCK_DAYS, RESAMPLES
from fl_energy.reporting.charts import figure, numbers, plain
from fl_energy.reporting.error_charts import ErrorCharts
from fl_energy.reporting.federation_charts import FederationCharts
from fl_energy.reporting.gains import gains_over, reference_method
from fl_energy.reporting.pages import rendered, write_page
from fl_energy.reporting.verdicts import verdict_warnings, why_default
from fl_energy.runs.stored_run import StoredRun, scored_on_the_same_rows


def write_run_page(path: Path, run: StoredRun) -> None:
    write_page(path, "report.html", **_report_content(run))


def write_comparison_page(path: Path, runs: Sequence[StoredRun]) -> None:
    write_page(path, "comparison.html", **_comparison_content(runs))


def summary_html(run: StoredRun, first_seed: StoredRun) -> str:
    return rendered(
        "notebook.html",
        run=run,
        summary=run.summary(),
        why_best=why_default(run),
        warnings=verdict_warnings(first_seed),
    )


def _report_content(run: StoredRun) -> dict[str, Any]:
    summary, charts = run.summary(), ErrorCharts(run)
    reference = reference_method(run, summary)
    site_errors = run.metrics.pivot_table("nrmse", "site", "method", dropna=False)[summary.index]
    federation = FederationCharts(run)
    return {
        "record": run.stored,
        "methods": run.stored.finished,
        "best": run.best_method,
        "why_best": why_default(run),
        "verdict_warnings": verdict_warnings(run),
        "config": run.config,
        "settings": yaml.safe_dump(run.config.model_dump(mode="json"), sort_keys=False, allow_unicode=True),
        "step": describe_step(pd.Timedelta(seconds=run.stored.step_seconds)),
        "counted": list(
            dict.fromkeys(name for site in run.stored.sites.values() for name, count in site.counts.items() if count)
        ),
        "summary": summary,
        "winner": summary.index[0],
        "reference": reference,
        "gains": gains_over(run, reference),
        "bootstrap": {"days": BLOCK_DAYS, "resamples": RESAMPLES},
        "site_errors": site_errors,
        "sites_gaining": site_errors.lt(site_errors[reference], axis=0).sum(),
        "site_gains": 1 - site_errors.drop(columns=reference).div(site_errors[reference], axis=0),
        "summed_errors": federation.summed_errors(),
        "summed": federation.summed_forecast(),
        "silhouettes": federation.silhouettes(),
        "distances": federation.distances(),
        "against_epsilon": federation.accuracy_against_epsilon(),
        "having": federation.having,
        "colours": charts.colours,
        "by_site": charts.errors_by_site(),
        "by_lead": charts.errors_by_lead(),
        "convergence": charts.convergence(),
        "against_bytes": charts.accuracy_against_bytes(),
        "fans": charts.fans_by_site(run.best_method),
        "reliability": charts.reliability(),
        "density": charts.error_density(),
        "distribution": charts.error_distribution(),
        "by_sky": charts.errors_by_sky(),
        "importance": charts.importance_by_method(),
        "forecasts": charts.forecasts_by_site(reference),
    }


def _comparison_content(runs: Sequence[StoredRun]) -> dict[str, Any]:
    summaries = [(str(run.path), run.summary()) for run in runs]
    bars = [
        {"type": "bar", "name": plain(name), "x": list(map(plain, summary.index)), "y": numbers(summary["nrmse"])}
        for name, summary in summaries
    ]
    return {
        "summaries": summaries,
        "same_rows": scored_on_the_same_rows(runs),
        "simulated": [str(run.path) for run in runs if run.config.data.simulate],
        "chart": figure(bars, {"type": "category"}, {"title": "Test nRMSE"}, legend={"orientation": "h", "y": 1.12}),
    }
