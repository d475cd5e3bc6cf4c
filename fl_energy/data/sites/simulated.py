"""A simulated PV fleet, driven by the typical weather years that pvlib ships."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from fl_energy.seeding import derive_seed

TARGET = "energy_kwh"

_STATIONS = {"greensboro": "723170TYA.CSV", "miami": "12839.tm2", "sand-point": "703165TY.csv"}
_YEAR = 2021


def write_simulated_fleet(folder: Path, plants: int) -> None:
    """Write a file per plant, the stations' weather and a sites.csv. The fleet is the same every time."""
    (folder / "weather").mkdir(parents=True, exist_ok=True)
    stations = {name: _weather_year(file) for name, file in list(_STATIONS.items())[:plants]}
    for name, (weather, _) in stations.items():
        weather[["ghi", "temp_air", "wind_speed"]].to_csv(folder / "weather" / f"{name}.csv", index_label="time")
    # For thousands of plants, pandas would take minutes to write the same stamps again and again.
    stamps, catalog = {name: list(map(str, weather.index)) for name, (weather, _) in stations.items()}, []
    for number in range(plants):
        station = list(stations)[number % len(stations)]
        weather, place = stations[station]
        name = f"{station}-{number // len(stations) + 1}"
        rng = np.random.default_rng(derive_seed(0, "simulated plant", name))
        capacity = round(rng.uniform(4, 40), 1)
        energy = capacity * _yield_per_kw(weather, place["latitude"], rng)
        rows = map("{},{}\n".format, stamps[station], energy.round(3).tolist())
        (folder / f"{name}.csv").write_text(f"time,{TARGET}\n{''.join(rows)}")
        files = {"site": name, "file": f"{name}.csv", "weather": f"weather/{station}.csv"}
        catalog.append(files | place | {"capacity": capacity})
    pd.DataFrame(catalog).to_csv(folder / "sites.csv", index=False)


def _weather_year(file: str) -> tuple[pd.DataFrame, dict[str, float]]:
    """Hourly weather, stamped in UTC at the end of each hour, and the station's coordinates."""
    path = Path(pvlib.__file__).parent / "data" / file
    if path.suffix == ".tm2":
        raw, station = pvlib.iotools.read_tmy2(path)
        weather = raw[["GHI", "DNI", "DHI"]].rename(columns=str.lower)
        weather = weather.assign(temp_air=raw["DryBulb"] / 10, wind_speed=raw["Wspd"] / 10)
    else:
        raw, station = pvlib.iotools.read_tmy3(path)
        weather = raw[["ghi", "dni", "dhi", "temp_air", "wind_speed"]]
    first = pd.Timestamp(_YEAR, 1, 1, 1, tz="UTC") - pd.Timedelta(hours=station["TZ"])
    weather = weather.set_axis(pd.date_range(first, periods=len(weather), freq="h"))
    place = {key: round(station[key], 3) for key in ("latitude", "longitude")}
    sun = pvlib.solarposition.ephemeris(weather.index - pd.Timedelta(minutes=30), **place)
    return weather.assign(zenith=sun["apparent_zenith"].to_numpy(), azimuth=sun["azimuth"].to_numpy()), place


def _yield_per_kw(table: pd.DataFrame, latitude: float, rng: np.random.Generator) -> np.ndarray:
    weather = {name: column.to_numpy() for name, column in table.items()}
    tilt, facing = 0.7 * latitude + rng.uniform(-10, 10), 180 + rng.uniform(-35, 35)
    on_panel = pvlib.irradiance.get_total_irradiance(
        tilt, facing, weather["zenith"], weather["azimuth"], weather["dni"], weather["ghi"], weather["dhi"]
    )["poa_global"]
    cell_temperature = pvlib.temperature.faiman(on_panel, weather["temp_air"], weather["wind_speed"])
    direct_current = pvlib.pvsystem.pvwatts_dc(on_panel, cell_temperature, pdc0=1.0, gamma_pdc=-0.004)
    local_variation = rng.normal(1, 0.03, len(table))
    return np.clip(direct_current * rng.uniform(0.82, 0.92) * local_variation, 0, 1)
