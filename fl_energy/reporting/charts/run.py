"""The report's figures, as Plotly specifications."""

from collections.abc import Iterable
from functools import cached_property
from html import escape
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.errors import InputError
from fl_energy.evaluation.predictions import quantile_column
from fl_energy.reporting.local_time import clocks_of
from fl_energy.reporting.verdicts.gains import contenders, reference_method
from fl_energy.runs.parquet_files import read_parquet
from fl_energy.runs.stored_run import PREDICTIONS, StoredRun

Figure = dict[str, Any]

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#a6a600")
_GREYS = ("#555555", "#999999", "#b3a17d", "#7d93a3")
_MAX_PLOTTED_SITES = 12
_MAX_PLOTTED_STEPS = 1000
_DAYS_IN_VIEW = 7
_MAX_BANDS = 5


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


def colours_of(run: StoredRun) -> dict[str, str]:
    trained, greys = cycle(_COLOURS), cycle(_GREYS)
    return {label: next(trained if entry.scheme else greys) for label, entry in run.stored.finished.items()}


def _with_times_once(drawn: Figure) -> Figure:
    """The page hands `x` to each trace. Repeated in all, it would be most of the file."""
    traces = [{key: value for key, value in trace.items() if key != "x"} for trace in drawn["data"]]
    return drawn | {"data": traces, "x": drawn["data"][0]["x"]}


class RunCharts:
    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.methods = run.stored.finished
        self._metrics = run.metrics
        self.summary = run.summary()
        self.reference, self.contenders = reference_method(run, self.summary), contenders(run, self.summary)
        self.colours = colours_of(run)
        self._clocks = clocks_of(run.stored)

    def convergence(self) -> Figure | None:
        lines = [
            self.trace(label, x=numbers(rounds["round"]), y=numbers(rounds["validation_loss"]))
            for label, rounds in self.run.history.groupby("method", sort=False)
        ]
        # Fine-tuning follows FedAvg's curve at first, and would hide it.
        for line, label in zip(lines, self.run.history["method"].unique(), strict=True):
            line["line"]["dash"] = "dot" if self.methods[label].scheme in ("finetune", "boosting") else "solid"
        y = {"title": "Validation loss", "type": "log"}
        return figure(lines, {"title": "Round or epoch", "tickformat": ",d"}, y, showlegend=True) if lines else None

    def accuracy_against_bytes(self) -> Figure | None:
        trained = self.summary[self.summary["rounds"] > 0]
        points = [
            self.trace(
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

    def forecasts_by_site(self) -> dict[str, Figure]:
        figures = {}
        for site, by_method in self._plotted.items():
            shown = (self.summary.index[0], self.reference)
            lines = [
                self.trace(label, y=numbers(rows["forecast"]), visible=label in shown or "legendonly")
                for label, rows in by_method.items()
            ]
            figures[site] = _with_times_once(self._over_time(site, next(iter(by_method.values())), lines))
        return figures

    def fans_by_site(self, label: str) -> dict[str, Figure]:
        shown = {site: by_method[label] for site, by_method in self._plotted.items() if label in by_method}
        return {
            site: _with_times_once(self._over_time(site, rows, self._fan(rows)))
            for site, rows in shown.items()
            if self.run.config.quantiles
        }

    def forecast_at(self, site: str, label: str) -> Figure:
        """Over the whole test period."""
        by_method = self._last_lead(site, None)
        if label not in by_method:
            raise InputError(f"Site {site!r} was gone when {label} was scored. Choose another site or method.")
        rows = by_method[label]
        # Without its middle line.
        bands = self._fan(rows)[:-1] if self.run.config.quantiles else []
        return self._over_time(site, rows, [*bands, self.trace(label, y=numbers(rows["forecast"]))])

    def _fan(self, rows: pd.DataFrame) -> list[dict[str, Any]]:
        """Bands between quantiles from the outside in; a level without a partner is a line."""
        columns, traces = [quantile_column(level) for level in self.run.config.quantiles], []
        outer = np.unique(np.linspace(0, len(columns) // 2, _MAX_BANDS, endpoint=False).astype(int))
        band = {"mode": "lines", "line": {"width": 0}, "fillcolor": "rgba(0, 114, 178, 0.22)"}
        for low, high in ((columns[place], columns[-1 - place]) for place in outer[: len(columns) // 2]):
            # Plotly fills across missing values, so a gap is drawn as a band of no width.
            traces.append(band | {"name": low, "y": numbers(rows[low].fillna(0)), "showlegend": False})
            traces.append(band | {"name": f"{low} to {high}", "y": numbers(rows[high].fillna(0)), "fill": "tonexty"})
        middle = columns[len(columns) // 2] if len(columns) % 2 else "forecast"
        return [*traces, {"name": middle, "y": numbers(rows[middle]), "line": {"color": _COLOURS[0], "width": 1.4}}]

    @cached_property
    def _plotted(self) -> dict[str, dict[str, pd.DataFrame]]:
        sites = list(self.run.stored.local_sites)[:_MAX_PLOTTED_SITES]
        return {site: self._last_lead(site, _MAX_PLOTTED_STEPS) for site in sites}

    def _last_lead(self, site: str, steps: int | None) -> dict[str, pd.DataFrame]:
        """By method, with a row for each of the test period's first `steps`."""
        leads = self._metrics.loc[(self._metrics["site"] == site) & (self._metrics["n"] > 0), "lead"]
        wanted = [("site", "==", site)] + [("lead", "==", leads.max())] * (not self.run.config.issue)
        rows = self.at_longest_lead(read_parquet(self.run.path / PREDICTIONS, wanted))
        step = pd.Timedelta(seconds=self.run.stored.step_seconds)
        times = pd.date_range(rows["time"].min(), rows["time"].max(), freq=step)[:steps]
        return {label: part.set_index("time").reindex(times) for label, part in rows.groupby("method", sort=False)}

    def at_longest_lead(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With a few origins a day, no one lead covers all times, so each time has its earliest forecast."""
        if self.run.config.issue:
            return rows.sort_values(["time", "origin"], kind="stable").drop_duplicates(["method", "time"])
        return rows[rows["lead"] == rows["lead"].max()]

    def _over_time(self, site: str, rows: pd.DataFrame, traces: list[dict[str, Any]]) -> Figure:
        actual = rows["actual"]
        times = actual.index
        clock = self._clocks[site]
        line = {"x": clock.wall_times(times), "mode": "lines"}
        measured = {"name": "actual", "y": numbers(actual), "line": {"color": "#111111", "width": 2}}
        end = min(times[-1], times[0] + pd.Timedelta(days=_DAYS_IN_VIEW))
        x = {
            "type": "date",
            "title": clock.axis_title(times),
            "range": clock.wall_times(pd.DatetimeIndex([times[0], end])),
            "rangeslider": {"visible": True, "thickness": 0.08},
        }
        y = {"title": plain(self.run.stored.sites[site].target)}
        return figure(
            [line | trace for trace in (measured, *traces)],
            x,
            y,
            height=480,
            margin={"l": 10, "r": 10, "t": 30, "b": 130},
        )

    def rival(self, label: str, **settings: Any) -> dict[str, Any]:
        """A trace that waits in the legend if it would only stretch the scale."""
        return self.trace(label, visible=label in self.contenders or "legendonly", **settings)

    def trace(self, label: str, **settings: Any) -> dict[str, Any]:
        colour = self.colours[label]
        return {
            "name": plain(label),
            "marker": {"color": colour, "size": 4},
            "line": {"color": colour, "width": 1.6},
        } | settings
