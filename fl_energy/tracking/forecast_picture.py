"""A method's last week of forecasts, for a dashboard."""

from contextlib import suppress

import numpy as np
import pandas as pd

from fl_energy.errors import InputError
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.run_tables import read_parquet
from fl_energy.runs.stored_run import PREDICTIONS

_MOST_SITES = 3


def _rows_of(paths: RunPaths, label: str, site: str) -> pd.DataFrame:
    """A grid's cell may have finished by now, and gathered its sites' files into one. Remote sites leave none."""
    for file in (paths.site_predictions(label, site), paths.root / PREDICTIONS):
        with suppress(InputError):
            return read_parquet(file, [("method", "==", label), ("site", "==", site)])
    return pd.DataFrame()


def forecast_picture(paths: RunPaths, label: str, sites: list[str]) -> np.ndarray | None:
    """Pixels. Of several forecasts for one time, it shows the earliest."""
    shown = {site: rows for site in sites[:_MOST_SITES] if len(rows := _rows_of(paths, label, site))}
    if not shown:
        return None
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((8, 1.8 * len(shown) + 0.5), dpi=90)
    # Fixed margins are several times quicker than a layout engine.
    places = {"left": 0.08, "right": 0.99, "top": 0.93, "bottom": 0.25 / len(shown), "hspace": 0.45}
    for axes, site in zip(figure.subplots(len(shown), squeeze=False, gridspec_kw=places)[:, 0], shown, strict=True):
        rows = shown[site].sort_values(["time", "origin"]).drop_duplicates("time")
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
