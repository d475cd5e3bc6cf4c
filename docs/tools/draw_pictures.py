"""Make the tutorial's pictures again. Needs chromium.

Usage: python docs/tools/draw_pictures.py FOLDER, where FOLDER is the one in which the tutorial was followed.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import plotly.graph_objects as go

TUTORIAL = Path(__file__).parents[1] / "tutorial"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]


def screenshot(page: Path, picture: str, width: int, height: int) -> None:
    with tempfile.TemporaryDirectory() as profile:
        command = ["chromium", "--headless", "--disable-gpu", "--hide-scrollbars", f"--user-data-dir={profile}"]
        command += OFFLINE + ["--no-sandbox"] * (os.geteuid() == 0) + ["--virtual-time-budget=5000"]
        command += [f"--window-size={width},{height}", f"--screenshot={TUTORIAL / picture}", page.resolve().as_uri()]
        subprocess.run(command, check=True, capture_output=True, timeout=120)


def forecast_figure(file: Path) -> go.Figure:
    total = pd.read_csv(file).query("site == 'total'")
    time = pd.to_datetime(total["time"]).dt.tz_localize(None)
    band = {"mode": "lines", "line_width": 0, "fillcolor": "rgba(0, 114, 178, 0.2)"}
    figure = go.Figure()
    figure.add_scatter(x=time, y=total["q0.9"], showlegend=False, **band)
    figure.add_scatter(x=time, y=total["q0.1"], fill="tonexty", name="q0.1 to q0.9", **band)
    figure.add_scatter(x=time, y=total["forecast"], name="forecast", line_color="#0072b2")
    margin = {"l": 60, "r": 10, "t": 10, "b": 50}
    return figure.update_layout(
        template="plotly_white", width=700, height=290, margin=margin, yaxis_title="kWh per hour, all four roofs"
    )


def main(folder: Path) -> None:
    screenshot(folder / "runs" / "first" / "report.html", "report.png", 900, 340)
    forecast_figure(folder / "tomorrow.csv").write_html(folder / "tomorrow.html", config={"displayModeBar": False})
    screenshot(folder / "tomorrow.html", "tomorrow.png", 720, 310)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
