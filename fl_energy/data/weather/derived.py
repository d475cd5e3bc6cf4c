"""Inputs that follow from weather columns, which are recognised by their names."""

import re
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from fl_energy.readers.columns import canonical

_COMPONENTS = {r"(?<![a-z])u(?![a-z])": "v", "ugrd": "vgrd", "^uas": "vas", "eastward": "northward"}
_SPEED = re.compile(r"(?<![a-z])(?:ws|wspd|ff)(?![a-z])|speed|geschwindigkeit")
_RADIATION = re.compile(
    r"(?<![a-z])(?:ssrd?|tsr|ghi|dni|dhi|dswrf|rsds|poa|rad1h|aswdi[rf]d?)(?![a-z])|irradia|radiation|strahlung"
)
_CLOUD = re.compile(r"(?<![a-z])(?:tcc|tcdc|clct)(?![a-z])|cloud|bewölkung")
_WATER = re.compile(r"(?<![a-z])(?:tp|tclw|tciw|apcp|rain)(?![a-z])|precip|rainfall|niederschlag")
_TEMPERATURE = re.compile(r"(?<![a-z])(?:t2m?|2t|t_2m|ttt|temp|tair)(?![a-z])|temperat|dew_?point")
_PRESSURE = re.compile(r"(?<![a-z])(?:sp|msl|pppp)(?![a-z])|pressure|luftdruck")
_MEASURES = {"speed": _SPEED, "irradiance": _RADIATION, "temperature": _TEMPERATURE, "pressure": _PRESSURE}
_PART_OF_RADIATION = re.compile(r"(?<![a-z])(?:direct|diffuse)(?![a-z])")
_MOST_KEY_COLUMNS = 4
# In m/s. Calm air has no direction and no shear.
_CALM = 0.5
# Below this clear-sky irradiance in kW/m², a ratio to it is mostly noise.
LOW_SUN = 0.1


def wind_pairs(names: list[str]) -> list[tuple[str, str]]:
    """Eastward and northward components, by the number in their name, which is their height."""
    by_canonical = {canonical(name): name for name in names}
    pairs = [
        (name, by_canonical[partner])
        for key, name in by_canonical.items()
        for eastward, northward in _COMPONENTS.items()
        if (partner := re.sub(eastward, northward, key, count=1)) != key and partner in by_canonical
    ]
    return sorted(pairs, key=lambda pair: int("0" + "".join(re.findall(r"\d+", pair[0])[-1:])))


def derived_inputs(weather: Mapping[str, np.ndarray], clear_skies: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Step by step, for arrays of any one shape. `clear_skies` has, for radiation columns, a value above 0."""
    found, pairs = {}, wind_pairs(list(weather))
    for east, north in pairs:
        speed = found[_speed_name(east, north)] = np.hypot(weather[east], weather[north])
        found |= {f"direction ({part})": weather[part] / np.maximum(speed, _CALM) for part in (east, north)}
    for low, high in pairwise(pairs):
        speeds = [np.maximum(found[_speed_name(*pair)], _CALM) for pair in (low, high)]
        found[f"shear ({low[0]}, {high[0]})"] = np.log(speeds[1] / speeds[0])
    for name, clear_sky in clear_skies.items():
        found |= {f"clear sky ({name})": clear_sky, f"clear-sky ratio ({name})": weather[name] / clear_sky}
    # These are mostly near 0, and the first drops matter most.
    found |= {f"root ({name})": np.sqrt(np.maximum(weather[name], 0)) for name in _named(_WATER, list(weather))}
    return found


def key_weather(names: list[str], kind: str | None) -> list[str]:
    """Of weather columns and what follows from them, the few that say most about the output."""
    pairs = wind_pairs(names)
    speeds = [_speed_name(*pairs[-1])] if pairs else _named(_SPEED, names)
    sky = (
        sorted(radiation_columns(names), key=lambda name: bool(_PART_OF_RADIATION.search(name)))[:1]
        + _named(_CLOUD, names)[:1]
    )
    return {"wind": speeds, "pv": sky, "net": sky and list(dict.fromkeys(sky + names))[:_MOST_KEY_COLUMNS]}.get(
        str(kind), []
    ) or names[:_MOST_KEY_COLUMNS]


def radiation_columns(names: list[str]) -> list[str]:
    return _named(_RADIATION, names)


def is_water(name: str) -> bool:
    return bool(_named(_WATER, [name])) or "snow" in canonical(name)


def measure_of(name: str) -> str | None:
    return next((measure for measure, pattern in _MEASURES.items() if _named(pattern, [name])), None)


def _speed_name(east: str, north: str) -> str:
    return f"speed ({east}, {north})"


def _named(pattern: re.Pattern[str], names: list[str]) -> list[str]:
    return [name for name in names if pattern.search(canonical(name))]
