"""What weather services mean by their columns' names."""

import re
from collections.abc import Collection

import pandas as pd

from fl_energy.config.values import Convention
from fl_energy.readers.columns import bare_name

# Open-Meteo's and MOSMIX's means and sums of the interval before the stamp. Their other values are of the instant.
_OF_THE_STEP_BEFORE = re.compile(
    r"(?:(?:shortwave|direct|diffuse|terrestrial)_radiation|(?:direct_normal|global_tilted)_irradiance|sunshine_duration"
    r"|wind_gusts_10m)(?!_instant|_sum|_max)(?:_\w+)?|rad1h|rr1c|sund1"
)
# These names are Open-Meteo's only beside one like `temperature_2m`.
_PLAIN_SUMS = ("precipitation", "rain", "showers", "snowfall")
_WITH_HEIGHT = re.compile(r"(?:temperature|relative_humidity|wind_speed|wind_direction)_\d+m")
_OF_THE_STEP_AFTER = re.compile(r".*\bnext_\d+_hours\b.*")
_PREVIOUS_RUN = re.compile(r"_previous_day(\d+)")
# Open-Meteo gives 4 to 6 hours for global models.
PUBLISHED_AFTER = pd.Timedelta(hours=6)


def stamps_by_name(heading: str, beside: Collection[str]) -> Convention | None:
    """Which end of its interval a column's stamp marks."""
    name = bare_name(heading)
    is_open_meteos = name in _PLAIN_SUMS and any(_WITH_HEIGHT.match(other) for other in beside)
    if is_open_meteos or _OF_THE_STEP_BEFORE.fullmatch(name):
        return "end"
    return "start" if _OF_THE_STEP_AFTER.fullmatch(name) else None


def known_ahead_by(heading: str) -> pd.Timedelta | None:
    """Of a column of Open-Meteo's previous runs: how long before its stamp a value is surely published."""
    found = _PREVIOUS_RUN.search(heading.lower())
    return pd.Timedelta(days=int(found[1][:3])) - PUBLISHED_AFTER if found else None
