"""What is asked of Open-Meteo, and for where."""

from datetime import date
from typing import NamedTuple, Self

MODEL = "ecmwf_ifs"
FIRST_DAY = date(2024, 3, 14)
# Enough for tomorrow in any zone, also where a run is missing.
DAYS_AHEAD = 4
CREDIT = "Weather data by Open-Meteo.com (https://open-meteo.com), from ECMWF's IFS, under CC BY 4.0."

# Up to ten count as one call.
UNITS = {
    "temperature_2m": "°C",
    "relative_humidity_2m": "%",
    "cloud_cover": "%",
    "shortwave_radiation": "W/m²",
    "direct_radiation": "W/m²",
    "wind_speed_10m": "m/s",
    "wind_speed_100m": "m/s",
    "wind_direction_100m": "°",
}
_OF_PV = ["temperature_2m", "cloud_cover", "shortwave_radiation", "direct_radiation"]
BY_KIND = {
    "pv": _OF_PV,
    "wind": ["temperature_2m", "wind_speed_10m", "wind_speed_100m", "wind_direction_100m"],
    "load": ["temperature_2m", "relative_humidity_2m", "shortwave_radiation", "wind_speed_10m"],
    "net": [*_OF_PV, "wind_speed_10m"],
}


class Place(NamedTuple):
    latitude: float
    longitude: float

    @classmethod
    def near(cls, latitude: float, longitude: float) -> Self:
        """To a tenth of a degree, which is about the model's grid and does not point to a house."""
        return cls(round(latitude, 1) + 0.0, round(longitude, 1) + 0.0)


def heading_of(variable: str) -> str:
    return f"{variable} ({UNITS[variable]})"
