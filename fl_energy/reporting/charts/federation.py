"""Figures of what only some runs have: a summed forecast, clusters, synthetic windows, privacy."""

from functools import cached_property

import numpy as np
import pandas as pd

from fl_energy.reporting.charts.run import Figure, RunCharts, figure, numbers, plain
from fl_energy.reporting.local_time import LocalClock
from fl_energy.runs.parquet_files import read_parquet
from fl_energy.runs.record import FinishedMethod
from fl_energy.runs.stored_run import SUMMED

_MAX_PLOTTED_STEPS = 336


class FederationCharts(RunCharts):
    def having(self, detail: str, with_shared: bool = False) -> dict[str, FinishedMethod]:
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
        shown = [*self.having("shared_model_of", with_shared=True), *self.summed_errors()][0]
        starts = {label: self.at_longest_lead(rows)[:_MAX_PLOTTED_STEPS] for label, rows in self._summed.items()}
        first = next(iter(starts.values()))
        zones, stamps = {clock.zone for clock in self._clocks.values()}, pd.DatetimeIndex(first["time"])
        clock = LocalClock(zones.pop() if len(zones) == 1 else None)
        times = {"x": clock.wall_times(stamps), "mode": "lines"}
        lines = [{"name": "actual", "y": numbers(first["actual"]), "line": {"color": "#111111", "width": 2}}] + [
            self.trace(label, y=numbers(rows["forecast"]), visible=label == shown or "legendonly")
            for label, rows in starts.items()
        ]
        x = {"type": "date", "title": clock.axis_title(stamps)}
        return figure([times | line for line in lines], x, {"title": "Sum over sites"})

    def silhouettes(self) -> Figure | None:
        lines = [
            self.trace(label, x=list(map(int, curve)), y=numbers(curve.values()), mode="lines+markers")
            for label, entry in self.having("clustering").items()
            if entry.clustering and (curve := entry.clustering.silhouettes)
        ]
        return (
            figure(lines, {"title": "Clusters", "dtick": 1}, {"title": "Silhouette"}, showlegend=True)
            if lines
            else None
        )

    def distances(self) -> Figure | None:
        boxes = []
        for label, entry in self.having("distances").items():
            quartiles = np.quantile(np.concatenate(list(entry.distances.values())), [0, 0.25, 0.5, 0.75, 1])
            parts = dict(
                zip(("lowerfence", "q1", "median", "q3", "upperfence"), quartiles[:, None].tolist(), strict=True)
            )
            boxes.append(self.trace(label, type="box", x=[plain(label)], **parts))
        y = {"title": "Distance to the nearest real window", "rangemode": "tozero"}
        return figure(boxes, {"type": "category"}, y, showlegend=False) if boxes else None

    def accuracy_against_epsilon(self) -> Figure | None:
        """A line through the methods that differ only in their noise. Open markers have no guarantee."""
        series: dict[tuple[str, bool], list[tuple[float, float, str]]] = {}
        for label, entry in self.having("privacy", with_shared=True).items():
            account, part = entry.privacy, " (global)" if entry.shared_model_of else ""
            assert account is not None
            name = f"{entry.model}:{entry.scheme}{part}, {account.mode}"
            point = account.nominal_epsilon, self.summary.loc[label, "nrmse"], label
            series.setdefault((name, entry.epsilon is not None), []).append(point)
        lines = []
        for (name, guaranteed), points in series.items():
            epsilons, errors, labels = zip(*sorted(points), strict=True)
            line = self.trace(labels[0], x=numbers(epsilons), y=numbers(errors), mode="lines+markers")
            line["marker"] |= {"size": 10, "symbol": "circle" if guaranteed else "circle-open"}
            lines.append(line | {"name": plain(name), "text": list(map(plain, labels))})
        x = {"title": "Epsilon over all rounds", "type": "log"}
        return figure(lines, x, {"title": "Test nRMSE"}, showlegend=True) if lines else None

    @cached_property
    def _summed(self) -> dict[str, pd.DataFrame]:
        file = self.run.path / SUMMED
        return dict(list(read_parquet(file).groupby("method", sort=False))) if file.exists() else {}
