"""A score in the terminal, as a page, and as a folder of tables."""

from pathlib import Path

import pandas as pd

from fl_energy.errors import InputError
from fl_energy.evaluation.drift import WINDOW_DAYS
from fl_energy.evaluation.metrics import BASELINE_SKILL
from fl_energy.evaluation.scorecard import Score
from fl_energy.reporting import formats
from fl_energy.reporting.charts.figures import BLUE, GREYS, Figure, figure, line, rounded
from fl_energy.reporting.console import print_lines, print_table
from fl_energy.reporting.pages.render import write_page
from fl_energy.reporting.total_display import print_total, total_content
from fl_energy.runs.csv_files import write_csv
from fl_energy.runs.run_tables import TOTAL_METRICS, write_parquet
from fl_energy.storage import write_json

PAGE = "score.html"
_RECORD = "score.json"
_PREDICTIONS = "predictions.parquet"
_ALL = "All sites"
_MOST_PLOTTED_SITES = 60
_MOST_PRINTED_SITES = 30
_PRINTED_SCORES = {"nrmse": "nRMSE", "nmbe": "Bias", BASELINE_SKILL: "Skill", "coverage": "Coverage"}


def page_of(out: Path) -> Path:
    return out if out.suffix.lower() in (".html", ".htm") else out / PAGE


def require_free(out: Path) -> None:
    if page_of(out) != out and out.exists() and not (out / _RECORD).is_file() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not an earlier score, so it is left alone. Choose another --out.")


def write_score(out: Path, score: Score) -> None:
    if page_of(out) != out:
        facts = {"run": score.run, "method": score.method, "drifted": score.drifted, "warnings": score.warnings}
        write_json(out / _RECORD, facts)
        by_week = score.by_week.assign(week=score.by_week["week"].dt.strftime("%Y-%m-%d"))
        for name, table in (("by_site", score.by_site), ("by_week", by_week), ("drift", score.drift.astype(str))):
            write_csv(out / f"{name}.csv", table)
        if score.predictions.empty:
            (out / _PREDICTIONS).unlink(missing_ok=True)
        else:
            write_parquet(out / _PREDICTIONS, score.predictions)
        (out / TOTAL_METRICS).unlink(missing_ok=True)
        if len(score.total):
            write_csv(out / TOTAL_METRICS, score.total)
    total, score = total_content(score.total, score.method, score.nominal_coverage), score.of_sites()
    sites = sorted(score.by_site["site"].unique(), key=lambda site: site not in score.drifted)[:_MOST_PLOTTED_SITES]
    weeks = {_ALL: score.by_week} | {f"Site {site}": score.by_week[score.by_week["site"] == site] for site in sites}
    write_page(
        page_of(out),
        "score.html",
        score=score,
        summary=score.summary(),
        verdict=_verdict(score),
        drift_periods=_drift_periods(score),
        errors=score.by_site.pivot_table("nrmse", "site", "method", sort=False),
        own=_of_scored_method(score, score.by_site).set_index("site"),
        weekly={name: _by_week(rows, "nrmse", "nRMSE") for name, rows in weeks.items()},
        coverage=_by_week(score.by_week, "coverage", "Coverage") if score.nominal_coverage else None,
        window=WINDOW_DAYS,
        total=total,
    )


def print_score(score: Score, out: Path) -> None:
    total, score = total_content(score.total, score.method, score.nominal_coverage), score.of_sites()
    sites = _of_scored_method(score, score.by_site).set_index("site")
    weekly = _of_scored_method(score, score.by_week).drop(columns=["method", "site"]).groupby("week").mean()
    parts = {"Method": score.summary(), "Week of": weekly.set_axis(weekly.index.strftime("%Y-%m-%d"))}
    for heading, rows in (parts | ({"Site": sites} if len(sites) <= _MOST_PRINTED_SITES else {})).items():
        cells = {
            title: [formats.score(row, name) for _, row in rows.iterrows()]
            for name, title in _PRINTED_SCORES.items()
            if name in rows
        }
        print_table({heading: rows.index} | cells, compact=False)
    print_total(total)
    print_lines(*_verdict(score), *_drift_periods(score), f"Page: {page_of(out)}")


def _of_scored_method(score: Score, table: pd.DataFrame) -> pd.DataFrame:
    return table[table["method"] == score.method]


def _verdict(score: Score) -> list[str]:
    summary, (first, last), sites = score.summary(), score.span, score.by_site["site"].nunique()
    own, best = summary.loc[score.method], score.best_baseline
    lines = [
        f"{score.method}: a mean nRMSE of {formats.score(own, 'nrmse')} from {first:%Y-%m-%d %H:%M} to "
        f"{last:%Y-%m-%d %H:%M}{' UTC' if last.tz else ''}. The best baseline, {best}, has "
        f"{formats.score(summary.loc[best], 'nrmse')}, and skill is against that."
    ]
    if score.nominal_coverage and pd.notna(own["coverage"]):
        lines.append(f"The {score.nominal_coverage:.0%} interval holds {own['coverage']:.1%} of the readings.")
    if "status" in score.predictions and len(score.predictions):
        lines.append(
            f"{(score.predictions['status'].dropna() != 'ok').mean():.1%} of the rows had another status than ok."
        )
    return [*lines, f"Drifted: {len(score.drifted)} of {sites} sites."]


def _drift_periods(score: Score) -> list[str]:
    return [
        f"Site {one.site!r} has drifted since {one.since} ({one.kind}): {one.evidence}."
        if one.current
        else f"Site {one.site!r} had drifted from {one.since} to {one.until} ({one.kind}), and has recovered."
        for one in score.drift.sort_values("current", ascending=False, kind="stable").itertuples()
    ]


def _by_week(rows: pd.DataFrame, column: str, title: str) -> Figure:
    table = rows.pivot_table(column, "week", "method", sort=False, dropna=False).sort_index()
    weeks = table.index.strftime("%Y-%m-%d")
    lines = [
        line(label, weeks, rounded(table[label]), color=colour, width=3 if colour == BLUE else 1.5)
        | {"mode": "lines+markers"}
        for label, colour in zip(table, (BLUE, *GREYS), strict=False)
    ]
    return figure(lines, {"type": "date", "title": "Week from Monday"}, {"title": title, "rangemode": "tozero"})
