"""What a run's figures share, and those of its training and its forecasts."""

from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.errors import InputError
from fl_energy.evaluation.predictions import quantile_column
from fl_energy.reporting.charts.figures import BLUE, GREYS, ORANGE, Figure, Trace, escaped, figure, markers, rounded
from fl_energy.reporting.local_time import clocks_of
from fl_energy.reporting.verdicts.gains import contenders, reference_method
from fl_energy.runs.run_tables import read_parquet
from fl_energy.runs.stored_run import PREDICTIONS, StoredRun

_COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#a6a600")
_MAX_PLOTTED_SITES = 12
_MAX_PLOTTED_STEPS = 1000
_DAYS_IN_VIEW = 7
_MAX_BANDS = 5


def _with_times_once(drawn: Figure) -> Figure:
    """The page hands `x` to each trace. Repeated in all, it would be most of the file."""
    traces = [{key: value for key, value in trace.items() if key != "x"} for trace in drawn["data"]]
    return drawn | {"data": traces, "x": drawn["data"][0]["x"]}


class RunCharts:
    def __init__(self, run: StoredRun, summary: pd.DataFrame | None = None) -> None:
        """`summary` is by default the run's own, and may be that of all its seeds."""
        self.run = run
        self.methods = run.stored.finished
        self._metrics = run.metrics
        self.summary = run.summary() if summary is None else summary
        self.reference, self.contenders = reference_method(run, self.summary), contenders(run, self.summary)
        trained, greys = cycle(_COLOURS), cycle(GREYS)
        self.colours = {label: next(trained if entry.scheme else greys) for label, entry in self.methods.items()}
        self._clocks = clocks_of(run.stored)

    def convergence(self) -> Figure | None:
        lines = []
        for label, rounds in self.run.history.groupby("method", sort=False):
            line = self.trace(label, x=rounded(rounds["round"]), y=rounded(rounds["validation_loss"]))
            # Fine-tuning follows FedAvg's curve at first, and would hide it.
            line["line"]["dash"] = "dot" if self.methods[label].scheme in ("finetune", "boosting") else "solid"
            lines.append(line)
        y = {"title": "Validation loss", "type": "log"}
        return figure(lines, {"title": "Round or epoch", "tickformat": ",d"}, y, showlegend=True) if lines else None

    def accuracy_against_bytes(self) -> Figure | None:
        trained = self.summary[self.summary["rounds"] > 0]
        traffic = trained["bytes_up"] + trained["bytes_down"]
        points = [
            markers(label, [float(traffic[label])], rounded([error]), color=self.colours[label], size=13)
            for label, error in trained["nrmse"].items()
        ]
        x = {"title": "Bytes up and down", "type": "log", "tickformat": "~s", "dtick": "D2"}
        return figure(points, x, {"title": "Test nRMSE"}, showlegend=True) if points else None

    def forecasts_by_site(self) -> dict[str, Figure]:
        figures = {}
        for site, by_method in self._plotted.items():
            shown = (self.summary.index[0], self.reference)
            lines = [
                self.trace(label, y=rounded(rows["forecast"]), visible=label in shown or "legendonly")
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
        return self._over_time(site, rows, [*bands, self.trace(label, y=rounded(rows["forecast"]))])

    def _fan(self, rows: pd.DataFrame) -> list[Trace]:
        """Bands between quantiles from the outside in; a level without a partner is a line."""
        columns, traces = [quantile_column(level) for level in self.run.config.quantiles], []
        outer = np.unique(np.linspace(0, len(columns) // 2, _MAX_BANDS, endpoint=False).astype(int))
        band = {"mode": "lines", "line": {"width": 0}, "fillcolor": "rgba(0, 114, 178, 0.22)"}
        for low, high in ((columns[place], columns[-1 - place]) for place in outer[: len(columns) // 2]):
            # Plotly fills across missing values, so a gap is drawn as a band of no width.
            traces.append(band | {"name": low, "y": rounded(rows[low].fillna(0)), "showlegend": False})
            traces.append(band | {"name": f"{low} to {high}", "y": rounded(rows[high].fillna(0)), "fill": "tonexty"})
        middle = columns[len(columns) // 2] if len(columns) % 2 else "forecast"
        return [*traces, {"name": middle, "y": rounded(rows[middle]), "line": {"color": BLUE, "width": 1.4}}]

    @cached_property
    def _plotted(self) -> dict[str, dict[str, pd.DataFrame]]:
        totals = self.run.total.get("site", pd.Series()).unique() if (self.run.path / PREDICTIONS).exists() else []
        sites = [*totals, *self.run.stored.local_sites][:_MAX_PLOTTED_SITES]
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

    def _over_time(self, site: str, rows: pd.DataFrame, traces: list[Trace]) -> Figure:
        # A total has its sites' clock and unit.
        like = site if site in self._clocks else next(iter(self._clocks))
        times, clock = rows.index, self._clocks[like]
        line = {"x": clock.wall_times(times), "mode": "lines"}
        measured = {"name": "actual", "y": rounded(rows["actual"]), "line": {"color": "#111111", "width": 2}}
        end = min(times[-1], times[0] + pd.Timedelta(days=_DAYS_IN_VIEW))
        x = {
            "type": "date",
            "title": clock.axis_title(times),
            "range": clock.wall_times(pd.DatetimeIndex([times[0], end])),
            "rangeslider": {"visible": True, "thickness": 0.08},
        }
        y = {"title": escaped(self.run.stored.sites[like].target)}
        margin = {"l": 10, "r": 10, "t": 30, "b": 130}
        return figure([line | trace for trace in (measured, *traces)], x, y, height=480, margin=margin)

    def trace_if_close(self, label: str, **settings: Any) -> Trace:
        """A trace that waits in the legend if it would only stretch the scale."""
        return self.trace(label, visible=label in self.contenders or "legendonly", **settings)

    def trace(self, label: str, **settings: Any) -> Trace:
        colour = self.colours[label]
        return {
            "name": escaped(label),
            "marker": {"color": colour, "size": 4},
            "line": {"color": colour, "width": 1.6},
        } | settings
