"""The page of an audit."""

from pathlib import Path

from fl_energy.attacks.findings import Example
from fl_energy.attacks.plan import MethodAudit
from fl_energy.reporting.charts.figures import BLUE, GREYS, ORANGE, Figure, figure, line, rounded
from fl_energy.reporting.pages.render import write_page
from fl_energy.reporting.verdicts.attacks_in_words import CAVEAT, sentences_on
from fl_energy.runs.stored_run import StoredRun


def write_audit_page(path: Path, run: StoredRun, audits: list[MethodAudit], passed_over: dict[str, str]) -> None:
    write_page(
        path,
        "audit.html",
        name=run.config.name,
        audits=audits,
        passed_over=passed_over,
        caveat=CAVEAT,
        sentences_on=sentences_on,
        drawn=_drawn,
    )


def _drawn(example: Example) -> Figure:
    hours = rounded(example.hours)
    traces = [
        line(f"true, at {example.site}", hours, rounded(example.true), color=BLUE, width=4),
        line("rebuilt", hours, rounded(example.rebuilt), color=ORANGE),
        line("the fleet's usual day", hours, rounded(example.usual), color=GREYS[1], dash="dot"),
    ]
    axes = {"title": "Hours"}, {"title": "Share of the site's training range"}
    return figure(traces, *axes, height=320, legend={"orientation": "h", "y": 1.15})
