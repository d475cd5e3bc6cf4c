"""A method's last week of forecasts, for a dashboard."""

from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.runs.run_tables import read_parquet

_MOST_SITES = 3


def forecast_picture(predictions: dict[str, Path]) -> np.ndarray | None:
    """Pixels. Of several forecasts for one time, it shows the earliest. Remote sites have left no file."""
    files = [(site, file) for site, file in predictions.items() if file.exists()][:_MOST_SITES]
    if not files:
        return None
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((8, 1.8 * len(files) + 0.5), dpi=90)
    # Fixed margins are several times quicker than a layout engine.
    places = {"left": 0.08, "right": 0.99, "top": 0.93, "bottom": 0.25 / len(files), "hspace": 0.45}
    for axes, (site, file) in zip(
        figure.subplots(len(files), squeeze=False, gridspec_kw=places)[:, 0], files, strict=True
    ):
        rows = read_parquet(file).sort_values(["time", "origin"]).drop_duplicates("time")
        days = (rows["time"] - rows["time"].max()) / pd.Timedelta(days=1)
        rows, days, levels = rows[days > -7], days[days > -7], list(rows.filter(regex="^q0"))
        if len(levels) > 1:
            axes.fill_between(days, rows[levels[0]], rows[levels[-1]], color="#0072b2", alpha=0.2, linewidth=0)
        axes.plot(days, rows["actual"], color="#444444", linewidth=1, label="reading")
        axes.plot(days, rows["forecast"], color="#0072b2", linewidth=1, label="forecast")
        axes.set_title(site, loc="left", fontsize=10, parse_math=False)
    axes.set_xlabel("days before the end of the test")
    figure.legend(handles=axes.lines, loc="upper right", ncols=2, frameon=False, borderaxespad=0)
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
