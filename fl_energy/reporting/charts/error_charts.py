"""Figures from the summaries of errors that the sites send."""

from typing import Any

import numpy as np

from fl_energy.evaluation.diagnostics import ERROR_EDGES, SKIES
from fl_energy.reporting.charts.figures import (
    Figure,
    figure,
    horizontal_bars,
    line,
    rounded,
)
from fl_energy.reporting.charts.run_charts import RunCharts

_ERROR_AXIS = {"title": "Forecast less actual, normalised"}


class ErrorCharts(RunCharts):
    def error_density(self) -> Figure | None:
        # The outer bins hold everything beyond them, so they are no density.
        middles, width = (ERROR_EDGES[1:-2] + ERROR_EDGES[2:-1]) / 2, ERROR_EDGES[1] - ERROR_EDGES[0]
        lines = [
            self.trace(label, x=rounded(middles), y=rounded(np.array(shares[1:-1]) / width), mode="lines")
            for label, shares in self._diagnostics("errors").items()
        ]
        return figure(lines, _ERROR_AXIS, {"title": "Density"}) if lines else None

    def error_distribution(self) -> Figure | None:
        lines = [
            self.trace(label, x=rounded(ERROR_EDGES[1:-1]), y=rounded(np.cumsum(shares)[:-1]), mode="lines")
            for label, shares in self._diagnostics("errors").items()
        ]
        return figure(lines, _ERROR_AXIS, {"title": "Share of errors below", "tickformat": ".0%"}) if lines else None

    def reliability(self) -> Figure | None:
        levels = self.run.config.quantiles
        lines = [
            self.trace(label, x=levels, y=rounded(shares), mode="lines" if len(levels) > 20 else "lines+markers")
            for label, shares in self._diagnostics("below").items()
        ]
        ideal = line("ideal", [0, 1], [0, 1], color="#111", dash="dash", width=1)
        y = {"title": "Share of readings below it"}
        return figure([ideal, *lines], {"title": "Quantile"}, y) if lines else None

    def errors_by_sky(self) -> Figure | None:
        skies = list(SKIES)[::-1]
        bars = [
            self.trace_if_close(label, type="bar", x=skies, y=rounded(errors.get(sky, np.nan) for sky in skies))
            for label, errors in self._diagnostics("skies").items()
        ]
        return figure(bars, {"type": "category"}, {"title": "nRMSE by daylight"}) if bars else None

    def importance_by_method(self) -> dict[str, Figure]:
        figures = {}
        for label, rises in self._diagnostics("importance").items():
            bars = self.trace(label, **horizontal_bars(dict(sorted(rises.items(), key=lambda entry: entry[1]))))
            x = {"title": "Rise in RMSE when shuffled, on the scaled target"}
            figures[label] = figure([bars], x, {"type": "category"}, height=140 + 24 * len(rises))
        return figures

    def _diagnostics(self, key: str) -> dict[str, Any]:
        found = {label: self.methods[label].diagnostics.get(key) for label in self.summary.index}
        return {label: value for label, value in found.items() if value}
