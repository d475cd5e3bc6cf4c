"""Write the tutorial's files: four simulated PV roofs in Greensboro, and made-up weather forecasts for them.

Usage: python make_files.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

ZONE = "America/New_York"
PLACE = pvlib.location.Location(36.1, -79.95)
FIRST = pd.Timestamp("2025-03-15 01:00", tz=ZONE)
NOW = pd.Timestamp("2025-09-15 10:00", tz=ZONE)
LEADS = range(1, 55)
# Capacity in kW, tilt, and the compass direction that the panels face.
ROOFS = {"bakery": (8, 35, 150), "library": (15, 25, 215), "school": (40, 15, 180), "town-hall": (22, 30, 190)}


def weather_year() -> pd.DataFrame:
    """The typical year that pvlib ships, stamped in UTC at the end of each hour."""
    weather, _ = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
    hours = pd.date_range("2025-01-01 06:00", periods=len(weather), freq="h", tz="UTC")
    sun = pvlib.solarposition.ephemeris(hours - pd.Timedelta(minutes=30), PLACE.latitude, PLACE.longitude)
    sun = sun.set_axis(hours)
    clear = pvlib.clearsky.haurwitz(sun["apparent_zenith"])["ghi"]
    return weather.set_axis(hours).assign(zenith=sun["apparent_zenith"], azimuth=sun["azimuth"], clear=clear)


def readings(weather: pd.DataFrame, roof: str, rng: np.random.Generator) -> pd.DataFrame:
    capacity, tilt, facing = ROOFS[roof]
    on_panels = pvlib.irradiance.get_total_irradiance(
        tilt, facing, weather["zenith"], weather["azimuth"], weather["dni"], weather["ghi"], weather["dhi"]
    )["poa_global"]
    cells = pvlib.temperature.faiman(on_panels, weather["temp_air"], weather["wind_speed"])
    energy = 0.88 * pvlib.pvsystem.pvwatts_dc(on_panels, cells, capacity, -0.004) * rng.normal(1, 0.03, len(weather))
    energy = energy.clip(0, capacity).tz_convert(ZONE)[FIRST:NOW]
    if roof == "library":  # Its logger was off for two days.
        energy = energy.drop(energy["2025-05-06":"2025-05-07"].index)
    return pd.DataFrame({"Time": energy.index.strftime("%Y-%m-%d %H:%M"), "Energy (kWh)": energy.round(2).to_numpy()})


def weather_forecasts(weather: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """An issue at 00:00 UTC of every day: the true cloudiness, blurred over seven hours, with an error that drifts."""
    sums = weather[["ghi", "clear"]].rolling(7, center=True, min_periods=1).sum()
    clearness = (sums["ghi"] / sums["clear"].clip(lower=1)).clip(0, 1)
    issues = []
    for issued in pd.date_range(str(FIRST.date()), str(NOW.date()), freq="D", tz="UTC"):
        times = issued + pd.to_timedelta(LEADS, unit="h")
        error = rng.normal(0, 0.015, len(times)).cumsum()
        ghi = weather["clear"][times] * (clearness[times] + error).clip(0.05, 1)
        temperature = weather["temp_air"][times] + 10 * error
        issue = {"issued": issued, "time": times, "ghi": ghi.round(), "temperature": temperature.round(1)}
        issues.append(pd.DataFrame(issue))
    return pd.concat(issues)


def main(folder: Path) -> None:
    rng, weather = np.random.default_rng(0), weather_year()
    (folder / "readings").mkdir(parents=True)
    sites = []
    for roof, (capacity, _, _) in ROOFS.items():
        readings(weather, roof, rng).to_csv(folder / "readings" / f"{roof}.csv", index=False)
        sites.append((roof, f"{roof}.csv", PLACE.latitude, PLACE.longitude, capacity))
    columns = ["site", "file", "latitude", "longitude", "capacity"]
    pd.DataFrame(sites, columns=columns).to_csv(folder / "readings" / "sites.csv", index=False)
    forecasts = weather_forecasts(weather, rng)
    is_newest = forecasts["issued"] == forecasts["issued"].max()
    forecasts[~is_newest].to_csv(folder / "archive.csv", index=False)
    forecasts[is_newest].to_csv(folder / "this-morning.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
