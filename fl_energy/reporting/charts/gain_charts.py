"""Figures of how methods differ from the reference. Their errors themselves are too alike to tell apart."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fl_energy.evaluation.comparison import Gain
from fl_energy.reporting.charts import figures
from fl_energy.reporting.charts.run_charts import RunCharts
from fl_energy.runs.stored_run import comparable

_MAX_NAMED_SITES = 30
_ROWS = {"type": "category", "autorange": "reversed"}


class GainCharts(RunCharts):
    def overall(self, gains: Mapping[str, Gain]) -> figures.Figure | None:
        points = []
        for label in filter(gains.__contains__, self.contenders):
            gain, colour = gains[label], self.colours[label]
            point = figures.markers(
                label, figures.rounded([gain.estimate]), [figures.escaped(label)], color=colour, size=11
            )
            low, high = gain.interval or (gain.estimate, gain.estimate)
            whiskers = {
                "array": figures.rounded([high - gain.estimate]),
                "arrayminus": figures.rounded([gain.estimate - low]),
            }
            points.append(point | {"error_x": whiskers | {"color": colour, "width": 0}})
        height = 90 + 32 * len(points)
        return (
            figures.figure(points, _gain_axis(self.reference), _ROWS, height=height, showlegend=False)
            if points
            else None
        )

    def by_site(self) -> figures.Figure:
        gains, axis = self.gains_by("site"), _gain_axis(self.reference)
        shown = len(set(self.contenders) - {self.reference})
        if len(gains) > _MAX_NAMED_SITES:
            boxes = [self.trace_if_close(label, type="box", x=figures.rounded(gains[label])) for label in gains]
            return figures.figure(boxes, axis, _ROWS, height=max(260, 90 + 40 * shown), showlegend=True)
        bars = [self.trace_if_close(label, **figures.horizontal_bars(gains[label].to_dict())) for label in gains]
        height = max(260, 90 + len(gains) * min(14 + 8 * shown, 60))
        return figures.figure(bars, axis, _ROWS, height=height, showlegend=True)

    def by_lead(self) -> dict[str, figures.Figure]:
        """Errors grow with the lead by more than methods differ, so the gains come first."""
        errors = self._errors_by("lead")
        if len(errors) == 1:
            return {}
        x = {"title": "Lead (steps)", "tickformat": ",d"} | ({"dtick": 1} if len(errors) <= 12 else {})

        def lines(table: pd.DataFrame, y: dict[str, Any]) -> figures.Figure:
            traces = [
                self.trace_if_close(label, x=figures.rounded(table.index), y=figures.rounded(table[label]))
                for label in table
            ]
            return figures.figure(traces, x, y, showlegend=True)

        return {
            f"Gain over {self.reference}": lines(self.gains_by("lead"), _gain_axis(self.reference)),
            "nRMSE": lines(errors, {"title": "nRMSE"}),
        }

    def gains_by(self, key: str) -> pd.DataFrame:
        errors = self._errors_by(key)
        theirs = errors[self.reference]
        return 1 - errors.drop(columns=self.reference).div(theirs.where(theirs > 0), axis=0)

    def _errors_by(self, key: str) -> pd.DataFrame:
        # A site that some method lacks would tilt a mean over sites.
        metrics = self.run.site_metrics if key == "site" else comparable(self.run, self._metrics)
        return metrics.pivot_table("nrmse", key, "method", dropna=False).reindex(columns=self.summary.index)


def _gain_axis(reference: str) -> dict[str, Any]:
    zero = {"zeroline": True, "zerolinecolor": "#555555", "rangemode": "tozero"}
    return zero | {"title": f"Gain over {figures.escaped(reference)}", "tickformat": "+.1~%", "hoverformat": "+.1%"}
