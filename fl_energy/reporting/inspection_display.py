"""An inspection in the terminal, and as a page with plots."""

from collections.abc import Iterable
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fl_energy.data.inspection.examination import Inspection, SiteExamination
from fl_energy.data.inspection.peers import GRID
from fl_energy.errors import listing
from fl_energy.reporting.charts.run import Figure, figure, numbers, plain
from fl_energy.reporting.formats import printable
from fl_energy.reporting.pages.render import write_page

_MAX_PLOTTED_SITES = 50
_BLUE = "#0072b2"


def print_inspection(inspection: Inspection) -> None:
    console = Console(highlight=False)

    def say(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=True)

    for sites, notes in _read_alike(inspection):
        say(f"{listing(sites, 6)} read as:", "bold")
        say("\n".join(f"  {note}" for note in notes))
    in_utc = any(str(one.facts["first"].tz) == "UTC" for one in inspection.examined)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, caption="Days in UTC" if in_utc else None)
    table.add_column("Site", overflow="fold")
    for heading in ("First", "Last", "Step", "Readings", "Missing", "Gaps", "Repeats"):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, site in inspection.sites.iterrows():
        counts = (f"{site[key]:,}" for key in ("readings", "missing", "gaps", "duplicates"))
        table.add_row(
            Text(printable(name)), f"{site['first']:%Y-%m-%d}", f"{site['last']:%Y-%m-%d}", site["step"], *counts
        )
    console.print(table)
    for name, findings in inspection.findings.items():
        for finding in findings:
            say(f"{name}: {finding}", "yellow")
    say(f"Autocorrelation suggests --window {inspection.suggested_window}")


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
            for key in ("stamps_snapped", "counter_resets", "counter_jumps")
            if (count := one.facts[key])
        ]
        groups.setdefault((*one.read_as, *moved, f"target: {one.facts['target']}"), []).append(one.name)
    return [(sites, notes) for notes, sites in groups.items()]


def _line(site: SiteExamination, x: Iterable[float], y: Iterable[float]) -> Figure:
    return {"name": plain(site.name), "x": numbers(x), "y": numbers(y), "mode": "lines", "line": {"width": 1.4}}


def _outline(site: SiteExamination) -> Figure:
    times = list(site.outline.index.strftime("%Y-%m-%d %H:%M:%S"))
    colours = {"max": "#9ecae1", "min": "#c6dbef", "mean": _BLUE}
    lines = [
        {
            "name": name,
            "x": times,
            "y": numbers(site.outline[name]),
            "mode": "lines",
            "line": {"color": colour, "width": 1},
        }
        for name, colour in colours.items()
    ]
    x = {"type": "date", "title": "Time (UTC)" if site.outline.index.tz else "Time"}
    return figure(lines, x, {"title": plain(site.facts["target"])})
