"""An inspection in the terminal, and as a page with plots."""

from collections.abc import Iterable
from pathlib import Path

from fl_energy.data.inspection.examination import Inspection, SiteExamination
from fl_energy.data.inspection.suspects import GRID
from fl_energy.errors import listing
from fl_energy.reporting.charts.figures import BLUE, Figure, Trace, escaped, figure, line, rounded
from fl_energy.reporting.console import print_lines, print_table
from fl_energy.reporting.pages.render import write_page

_MAX_PLOTTED_SITES = 50
_COUNTS = {"Readings": "readings", "Missing": "missing", "Gaps": "gaps", "Repeats": "duplicates"}


def print_inspection(inspection: Inspection) -> None:
    for names, notes in _read_alike(inspection):
        print_lines(f"{listing(names, 6)} read as:", style="bold")
        print_lines(*(f"  {note}" for note in notes))
    sites, in_utc = inspection.sites, any(str(one.facts["first"].tz) == "UTC" for one in inspection.examined)
    days = {key.capitalize(): [f"{time:%Y-%m-%d}" for time in sites[key]] for key in ("first", "last")}
    counts = {heading: [f"{count:,}" for count in sites[key]] for heading, key in _COUNTS.items()}
    columns = {"Site": sites.index, **days, "Step": sites["step"], **counts}
    print_table(columns, caption="Days in UTC" if in_utc else None)
    for name, findings in inspection.findings.items():
        for finding in findings:
            print_lines(f"{name}: {finding}", style="yellow")
    print_lines(f"Autocorrelation suggests --window {inspection.suggested_window}")


def write_inspection_page(path: Path, inspection: Inspection) -> None:
    plotted = inspection.examined[:_MAX_PLOTTED_SITES]
    write_page(
        path,
        "inspection.html",
        inspection=inspection,
        read_alike=_read_alike(inspection),
        outlines={one.name: _outline(one) for one in plotted},
        typical_days=figure(
            [_line(one, one.typical_day.index, one.typical_day / one.level) for one in plotted],
            {"title": "Hour of the day, local where the zone is known", "dtick": 3},
            {"title": "Mean, as a share of the 99th percentile"},
        ),
        densities=figure(
            [_line(one, GRID[one.density > 1e-4], one.density[one.density > 1e-4]) for one in plotted],
            {"title": "Reading, as a share of the site's 99th percentile"},
            {"title": "Density"},
        ),
        autocorrelations=figure(
            [_line(one, one.autocorrelation.index, one.autocorrelation) for one in plotted],
            {"title": "Lag (steps)"},
            {"title": "Autocorrelation"},
        ),
    )


def _read_alike(inspection: Inspection) -> list[tuple[list[str], tuple[str, ...]]]:
    groups: dict[tuple[str, ...], list[str]] = {}
    for one in inspection.examined:
        moved = [
            f"{count:,} {key.replace('_', ' ')}"
            for key in ("stamps_snapped", "counter_resets", "counter_jumps", "ignored")
            if (count := one.facts.get(key))
        ]
        groups.setdefault((*one.read_as, *moved, f"target: {one.facts['target']}"), []).append(one.name)
    return [(sites, notes) for notes, sites in groups.items()]


def _line(site: SiteExamination, x: Iterable[float], y: Iterable[float]) -> Trace:
    return line(site.name, rounded(x), rounded(y), width=1.4)


def _outline(site: SiteExamination) -> Figure:
    times = list(site.outline.index.strftime("%Y-%m-%d %H:%M:%S"))
    colours = {"max": "#9ecae1", "min": "#c6dbef", "mean": BLUE}
    lines = [line(name, times, rounded(site.outline[name]), color=colour, width=1) for name, colour in colours.items()]
    x = {"type": "date", "title": "Time (UTC)" if site.outline.index.tz else "Time"}
    return figure(lines, x, {"title": escaped(site.facts["target"])})
