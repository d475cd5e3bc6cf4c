"""Figures from the summaries of errors that the sites send."""

from typing import Any

import numpy as np

from fl_energy.evaluation.diagnostics import ERROR_EDGES, SKIES
from fl_energy.reporting.charts.run import Figure, RunCharts, figure, numbers, plain

_ERROR_AXIS = {"title": "Forecast less actual, normalised"}


class ErrorCharts(RunCharts):
    def error_density(self) -> Figure | None:
        # The outer bins hold everything beyond them, so they are no density.
        middles, width = (ERROR_EDGES[1:-2] + ERROR_EDGES[2:-1]) / 2, ERROR_EDGES[1] - ERROR_EDGES[0]
        lines = [
            self.trace(label, x=numbers(middles), y=numbers(np.array(shares[1:-1]) / width), mode="lines")
            for label, shares in self._of("errors").items()
        ]
        return figure(lines, _ERROR_AXIS, {"title": "Density"}) if lines else None

    def error_distribution(self) -> Figure | None:
        lines = [
            self.trace(label, x=numbers(ERROR_EDGES[1:-1]), y=numbers(np.cumsum(shares)[:-1]), mode="lines")
            for label, shares in self._of("errors").items()
        ]
        return figure(lines, _ERROR_AXIS, {"title": "Share of errors below", "tickformat": ".0%"}) if lines else None

    def reliability(self) -> Figure | None:
        levels = self.run.config.quantiles
        lines = [
            self.trace(label, x=levels, y=numbers(shares), mode="lines" if len(levels) > 20 else "lines+markers")
            for label, shares in self._of("below").items()
        ]
        ideal = {
            "name": "ideal",
            "x": [0, 1],
            "y": [0, 1],
            "mode": "lines",
            "line": {"color": "#111", "dash": "dash", "width": 1},
        }
        return (
            figure([ideal, *lines], {"title": "Quantile"}, {"title": "Share of readings below it"}) if lines else None
        )

    def errors_by_sky(self) -> Figure | None:
        skies = list(SKIES)[::-1]
        bars = [
            self.rival(label, type="bar", x=skies, y=numbers(errors.get(sky, np.nan) for sky in skies))
            for label, errors in self._of("skies").items()
        ]
        return figure(bars, {"type": "category"}, {"title": "nRMSE by daylight"}) if bars else None

    def importance_by_method(self) -> dict[str, Figure]:
        figures = {}
        for label, rises in self._of("importance").items():
            names = sorted(rises, key=rises.__getitem__)
            bar = self.trace(
                label, type="bar", orientation="h", x=numbers(map(rises.get, names)), y=list(map(plain, names))
            )
            x = {"title": "Rise in RMSE when shuffled, on the scaled target"}
            figures[label] = figure([bar], x, {"type": "category"}, height=140 + 24 * len(names))
        return figures

    def _of(self, key: str) -> dict[str, Any]:
        found = {label: self.methods[label].diagnostics.get(key) for label in self.summary.index}
        return {label: value for label, value in found.items() if value}
