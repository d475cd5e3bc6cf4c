"""Figures for a paper, drawn without a browser."""

from collections.abc import Sequence
from functools import partial
from io import BytesIO
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from fl_energy.errors import InputError
from fl_energy.reporting.charts.curves import Chart, chart_of
from fl_energy.reporting.formats import printable
from fl_energy.reporting.table_rows import ON_OTHER_ROWS
from fl_energy.reporting.tables import heading_of
from fl_energy.runs.stored_run import StoredRun
from fl_energy.storage import replacing

# Okabe and Ito's, which people of any colour vision tell apart.
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"]
_MARKERS = "osD^vPX<>*"
_DASHES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))]
_STYLE: dict[Any, Any] = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "lines.linewidth": 1.2}
# Names stay text, and journals refuse Type 3 fonts.
_STYLE |= {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "svg.hashsalt": "fl_energy"}
_MADE_BY = "fl_energy"
_METADATA: dict[str, dict[str, Any]] = {
    "pdf": {"Creator": _MADE_BY, "CreationDate": None},
    "svg": {"Creator": _MADE_BY, "Date": None},
    "png": {"Software": _MADE_BY},
}
_AXES = {
    "bytes": "Traffic",
    "seconds": "Training time (s)",
    "simulated_seconds": "Simulated time (s)",
    "epsilon": "Privacy spent, ε",
    "privacy.epsilon": "Privacy budget, ε",
}
# From this ratio of the largest x to the smallest, the axis is logarithmic.
_WIDE = 8


def draw(runs: Sequence[StoredRun], wanted: str) -> Figure:
    chart, keys = chart_of(runs, wanted), {key for run in runs for key in run.config.grid}
    with mpl.rc_context(_STYLE):
        figure = Figure((6, 3.4), layout="constrained")
        axes = figure.subplots()
        handles = _draw_curves(axes, chart)
        _scale(axes, chart, is_key=chart.key in keys)
        axes.set_xlabel(_AXES.get(chart.key) or (chart.key if chart.key in keys else heading_of(chart.key)))
        axes.set_ylabel(_AXES.get(chart.metric) or heading_of(chart.metric))
        if chart.on_other_rows:
            figure.suptitle(f"{ON_OTHER_ROWS}.", fontsize=8)
        axes.grid(color="#e8e8e8", linewidth=0.6)
        figure.set_figheight(max(3.4, 0.19 * len(handles)))
        figure.legend(handles.values(), map(printable, handles), loc="outside right upper", frameon=False, fontsize=8)
    return figure


def _draw_curves(axes: Axes, chart: Chart) -> dict[str, Line2D]:
    """A colour for each method, and a style for each value of the other keys. Returns the legend's entries."""
    methods = sorted({curve.method for curve in chart.curves})
    colours = dict(zip(methods, cycle(_COLOURS), strict=False))
    variants = list(dict.fromkeys(curve.variant for curve in chart.curves if curve.variant))
    styles: dict[str, tuple[str, Any]] = {"": ("o", "-")}
    styles |= zip(variants, zip(cycle(_MARKERS), cycle(_DASHES)), strict=False)
    for curve in chart.curves:
        (marker, dashes), colour, spread = styles[curve.variant], colours[curve.method], np.nan_to_num(curve.deviation)
        look: dict[str, Any] = {"color": colour, "linestyle": dashes}
        if not len(curve.x):
            axes.axhline(curve.y[0], linewidth=0.9, **look)
            axes.axhspan(curve.y[0] - spread[0], curve.y[0] + spread[0], color=colour, alpha=0.12, linewidth=0)
        elif chart.by_round:
            axes.plot(curve.x, curve.y, marker=marker if len(curve.x) == 1 else "", **look)
            axes.fill_between(curve.x, curve.y - spread, curve.y + spread, color=colour, alpha=0.15, linewidth=0)
        else:
            bars = spread if spread.any() else None
            axes.errorbar(curve.x, curve.y, bars, marker=marker, markersize=4, capsize=2, elinewidth=0.8, **look)
    key = partial(Line2D, [], [], color="#555555", markersize=4)
    of_variants = {one: key(marker=styles[one][0] * (not chart.by_round), linestyle=styles[one][1]) for one in variants}
    return {method: Line2D([], [], color=colour, linewidth=2.5) for method, colour in colours.items()} | of_variants


def _scale(axes: Axes, chart: Chart, is_key: bool) -> None:
    values = {x for curve in chart.curves for x in curve.x}
    if any(isinstance(x, str) for x in values):
        return
    places = sorted(map(float, values))
    if not chart.by_round and places[0] > 0 and places[-1] >= _WIDE * places[0]:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if is_key or (chart.key == "epsilon" and not chart.by_round):
        ticks = sorted({float(f"{x:.3g}") for x in places})
        axes.set_xticks(ticks[:: -(-len(ticks) // 9)])
    elif chart.key == "round":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif axes.get_xscale() == "log":
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if places[-1] < 1000 * places[0] else (1,)))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    for axis, name in ((axes.xaxis, chart.key), (axes.yaxis, chart.metric)):
        if name.startswith("bytes"):
            axis.set_major_formatter(EngFormatter("B"))


def as_bytes(figure: Figure, form: str) -> bytes:
    with mpl.rc_context(_STYLE):
        figure.savefig(content := BytesIO(), format=form, dpi=300, metadata=_METADATA[form])
    return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    if (form := path.suffix.lower()[1:]) not in _METADATA:
        raise InputError(f"{path} is no name for a figure. Give --out a name that ends in .pdf, .svg or .png.")
    if path.exists() and not (path.is_file() and (_MADE_BY.encode() in path.read_bytes() or not path.stat().st_size)):
        raise InputError(f"{path} exists and is not an earlier figure, so it is left alone. Choose another --out.")
    content = as_bytes(figure, form)
    with replacing(path) as scratch:
        scratch.write_bytes(content)
