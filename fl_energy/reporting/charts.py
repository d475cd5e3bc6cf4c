"""The report's figures, as Plotly specifications."""

from collections.abc import Iterable
from html import escape
from itertools import cycle
from typing import Any

import pandas as pd

from fl_energy.reporting.run_folder import Run

Figure = dict[str, Any]

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#a6a600")
_GREYS = ("#555555", "#999999", "#b3a17d")
_MAX_NAMED_SITES = 30
_MAX_PLOTTED_SITES = 12
_MAX_PLOTTED_STEPS = 1000
_DAYS_IN_VIEW = 7


def plain(name: object) -> str:
    """Plotly reads its text as HTML and `%{` as a template."""
    return escape(str(name), quote=False).replace("%{", "&#37;{")


def numbers(values: Iterable[float]) -> list[float | None]:
    return [None if pd.isna(value) else float(f"{value:.5g}") for value in values]


def figure(traces: list[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], **layout: Any) -> Figure:
    def axis(settings: dict[str, Any]) -> dict[str, Any]:
        base = {"gridcolor": "#e8e8e8", "zeroline": False, "automargin": True}
        return base | settings | {"title": {"text": settings.get("title", ""), "standoff": 10}}

    base = {"height": 400, "margin": {"l": 10, "r": 10, "t": 30, "b": 20}, "font": {"family": "system-ui, sans-serif"}}
    return {"data": traces, "layout": base | {"xaxis": axis(x), "yaxis": axis(y)} | layout}


class RunCharts:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._metrics = run.metrics
        self._summary = run.summary()
        trained, greys = cycle(_COLOURS), cycle(_GREYS)
        self.colours = {label: next(trained if entry["scheme"] else greys) for label, entry in run.methods.items()}

    def errors_by_site(self) -> Figure:
        errors = self._metrics.groupby(["method", "site"])["nrmse"].mean()
        sites = len(self._run.record["sites"])
        if sites > _MAX_NAMED_SITES:
            boxes = [self._trace(label, type="box", y=numbers(errors[label])) for label in self._summary.index]
            return figure(boxes, {"type": "category"}, {"title": "nRMSE of each site"}, showlegend=False)
        bars = [
            self._trace(label, type="bar", x=[plain(site) for site in errors[label].index], y=numbers(errors[label]))
            for label in self._summary.index
        ]
        return figure(bars, {"type": "category"}, {"title": "nRMSE"})

    def errors_by_lead(self) -> Figure | None:
        if self._metrics["lead"].max() == 1:
            return None
        errors = self._metrics.groupby(["method", "lead"])["nrmse"].mean()
        lines = [
            self._trace(label, x=numbers(errors[label].index), y=numbers(errors[label]))
            for label in self._summary.index
        ]
        return figure(lines, {"title": "Lead (steps)", "tickformat": ",d"}, {"title": "nRMSE"})

    def convergence(self) -> Figure | None:
        lines = [
            self._trace(label, x=numbers(rounds["round"]), y=numbers(rounds["validation_loss"]))
            for label, rounds in self._run.history.groupby("method", sort=False)
        ]
        # Fine-tuning follows FedAvg's curve at first, and would hide it.
        for line, label in zip(lines, self._run.history["method"].unique(), strict=True):
            line["line"]["dash"] = "dot" if self._run.methods[label]["scheme"] == "finetune" else "solid"
        y = {"title": "Validation loss", "type": "log"}
        return figure(lines, {"title": "Round or epoch", "tickformat": ",d"}, y, showlegend=True) if lines else None

    def accuracy_against_bytes(self) -> Figure | None:
        trained = self._summary[self._summary["rounds"] > 0]
        points = [
            self._trace(
                label,
                x=[row["bytes_up"] + row["bytes_down"]],
                y=numbers([row["nrmse"]]),
                mode="markers",
                marker={"color": self.colours[label], "size": 13},
            )
            for label, row in trained.iterrows()
        ]
        x = {"title": "Bytes up and down", "type": "log", "tickformat": "~s", "dtick": "D2"}
        return figure(points, x, {"title": "Test nRMSE"}, showlegend=True) if points else None

    def forecasts_by_site(self, reference: str) -> dict[str, Figure]:
        sites = list(self._run.record["sites"])[:_MAX_PLOTTED_SITES]
        return {site: self._forecasts(site, shown={self._summary.index[0], reference}) for site in sites}

    def _forecasts(self, site: str, shown: set[str]) -> Figure:
        rows = self._run.predictions(site=site)
        rows = rows[rows["lead"] == rows["lead"].max()]
        step = pd.Timedelta(seconds=self._run.record["layout"]["step_seconds"])
        times = pd.date_range(rows["time"].min(), rows["time"].max(), freq=step)[:_MAX_PLOTTED_STEPS]
        clock = {"x0": f"{times[0]:%Y-%m-%d %H:%M:%S}", "dx": step.total_seconds() * 1000, "mode": "lines"}
        by_method = {label: part.set_index("time").reindex(times) for label, part in rows.groupby("method", sort=False)}
        actual = next(iter(by_method.values()))["actual"]
        lines = [clock | {"name": "actual", "y": numbers(actual), "line": {"color": "#111111", "width": 2.5}}]
        lines += [
            self._trace(label, **clock, y=numbers(part["forecast"]), visible=label in shown or "legendonly")
            for label, part in by_method.items()
        ]
        end = min(times[-1], times[0] + pd.Timedelta(days=_DAYS_IN_VIEW))
        x = {
            "type": "date",
            "title": "Time (UTC)" if times.tz else "Time",
            "range": [clock["x0"], f"{end:%Y-%m-%d %H:%M:%S}"],
            "rangeslider": {"visible": True, "thickness": 0.08},
        }
        return figure(lines, x, {"title": plain(self._run.record["sites"][site]["target"])}, height=460)

    def _trace(self, label: str, **settings: Any) -> dict[str, Any]:
        colour = self.colours[label]
        return {
            "name": plain(label),
            "marker": {"color": colour, "size": 4},
            "line": {"color": colour, "width": 1.6},
        } | settings
