"""What every Plotly specification is built from."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

Figure = dict[str, Any]
Trace = dict[str, Any]

BLUE, ORANGE = "#0072b2", "#d55e00"
GREYS = ("#555555", "#999999", "#b3a17d", "#7d93a3")


def escaped(name: object) -> str:
    """Plotly reads its text as HTML and `%{` as a template."""
    return escape(str(name), quote=False).replace("%{", "&#37;{")


def rounded(values: Iterable[float]) -> list[float | None]:
    return [None if pd.isna(value) else float(f"{value:.5g}") for value in values]


def line(name: object, x: Iterable[Any], y: Iterable[Any], **style: Any) -> Trace:
    return {"name": escaped(name), "x": list(x), "y": list(y), "mode": "lines", "line": style}


def markers(name: object, x: Iterable[Any], y: Iterable[Any], **style: Any) -> Trace:
    return {"name": escaped(name), "x": list(x), "y": list(y), "mode": "markers", "marker": style}


def horizontal_bars(lengths: Mapping[str, float]) -> Trace:
    return {"type": "bar", "orientation": "h", "x": rounded(lengths.values()), "y": list(map(escaped, lengths))}


def figure(traces: list[Trace], x: dict[str, Any], y: dict[str, Any], **layout: Any) -> Figure:
    def axis(settings: dict[str, Any]) -> dict[str, Any]:
        base = {"gridcolor": "#e8e8e8", "zeroline": False, "automargin": True}
        return base | settings | {"title": {"text": settings.get("title", ""), "standoff": 10}}

    base = {"height": 400, "margin": {"l": 10, "r": 10, "t": 30, "b": 20}, "font": {"family": "system-ui, sans-serif"}}
    return {"data": traces, "layout": base | {"xaxis": axis(x), "yaxis": axis(y)} | layout}
