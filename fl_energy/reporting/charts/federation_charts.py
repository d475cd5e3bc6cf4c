"""Figures of what only some runs have: a summed forecast, clusters, synthetic windows, privacy."""

from functools import cached_property

import numpy as np
import pandas as pd

from fl_energy.reporting.charts.figures import Figure, escaped, figure, rounded
from fl_energy.reporting.charts.run_charts import RunCharts
from fl_energy.reporting.local_time import LocalClock
from fl_energy.runs.observer import SIMULATED
from fl_energy.runs.record import FinishedMethod
from fl_energy.runs.run_tables import read_parquet
from fl_energy.runs.stored_run import SUMMED

_MAX_PLOTTED_STEPS = 336
_BOX_QUANTILES = {"lowerfence": 0, "q1": 0.25, "median": 0.5, "q3": 0.75, "upperfence": 1}


class FederationCharts(RunCharts):
    def methods_with(self, detail: str, with_shared: bool = False) -> dict[str, FinishedMethod]:
        """The entries of the methods with this detail. A shared model's entry repeats that of its method."""
        return {
            label: entry
            for label, entry in self.methods.items()
            if getattr(entry, detail) and (with_shared or not entry.shared_model_of)
        }

    def summed_errors(self) -> dict[str, float]:
        """RMSE over the largest summed reading of the test period."""
        errors = {
            label: np.sqrt(np.square(rows["forecast"] - rows["actual"]).mean()) / (rows["actual"].abs().max() or 1.0)
            for label, rows in self._summed.items()
        }
        return dict(sorted(errors.items(), key=lambda entry: entry[1]))

    def summed_forecast(self) -> Figure | None:
        if not self._summed:
            return None
        shown = [*self.methods_with("shared_model_of", with_shared=True), *self.summed_errors()][0]
        starts = {label: self.at_longest_lead(rows)[:_MAX_PLOTTED_STEPS] for label, rows in self._summed.items()}
        first = next(iter(starts.values()))
        zones, stamps = {clock.zone for clock in self._clocks.values()}, pd.DatetimeIndex(first["time"])
        clock = LocalClock(zones.pop() if len(zones) == 1 else None)
        times = {"x": clock.wall_times(stamps), "mode": "lines"}
        lines = [{"name": "actual", "y": rounded(first["actual"]), "line": {"color": "#111111", "width": 2}}] + [
            self.trace(label, y=rounded(rows["forecast"]), visible=label == shown or "legendonly")
            for label, rows in starts.items()
        ]
        x = {"type": "date", "title": clock.axis_title(stamps)}
        return figure([times | line for line in lines], x, {"title": "Sum over sites"})

    def against_simulated_time(self) -> Figure | None:
        lines = [
            self.trace(label, x=rounded(rounds[SIMULATED].cumsum()), y=rounded(rounds["validation_loss"]))
            for label, rounds in self.run.history.groupby("method", sort=False)
            if self.methods[label].simulated_seconds
        ]
        y = {"title": "Validation loss", "type": "log"}
        return figure(lines, {"title": "Simulated seconds"}, y, showlegend=True) if lines else None

    def silhouettes(self) -> Figure | None:
        lines = [
            self.trace(label, x=list(map(int, curve)), y=rounded(curve.values()), mode="lines+markers")
            for label, entry in self.methods_with("clustering").items()
            if entry.clustering and (curve := entry.clustering.silhouettes)
        ]
        x = {"title": "Clusters", "dtick": 1}
        return figure(lines, x, {"title": "Silhouette"}, showlegend=True) if lines else None

    def distances(self) -> Figure | None:
        boxes = []
        for label, entry in self.methods_with("distances").items():
            distances = np.concatenate(list(entry.distances.values()))
            parts = {part: [float(np.quantile(distances, level))] for part, level in _BOX_QUANTILES.items()}
            boxes.append(self.trace(label, type="box", x=[escaped(label)], **parts))
        y = {"title": "Distance to the nearest real window", "rangemode": "tozero"}
        return figure(boxes, {"type": "category"}, y, showlegend=False) if boxes else None

    def accuracy_against_epsilon(self) -> Figure | None:
        """A line through the methods that differ only in their noise. Open markers have no guarantee."""
        series: dict[tuple[str, bool], list[tuple[float, float, str]]] = {}
        for label, entry in self.methods_with("privacy", with_shared=True).items():
            account, part = entry.privacy, " (global)" if entry.shared_model_of else ""
            assert account is not None
            name = f"{entry.model}:{entry.scheme}{part}, {account.mode}"
            point = account.nominal_epsilon, self.summary.loc[label, "nrmse"], label
            series.setdefault((name, entry.epsilon is not None), []).append(point)
        lines = []
        for (name, guaranteed), points in series.items():
            epsilons, errors, labels = zip(*sorted(points), strict=True)
            line = self.trace(labels[0], x=rounded(epsilons), y=rounded(errors), mode="lines+markers")
            line["marker"] |= {"size": 10, "symbol": "circle" if guaranteed else "circle-open"}
            lines.append(line | {"name": escaped(name), "text": list(map(escaped, labels))})
        x = {"title": "Epsilon over all rounds", "type": "log"}
        return figure(lines, x, {"title": "Test nRMSE"}, showlegend=True) if lines else None

    @cached_property
    def _summed(self) -> dict[str, pd.DataFrame]:
        file = self.run.path / SUMMED
        return dict(list(read_parquet(file).groupby("method", sort=False))) if file.exists() else {}
