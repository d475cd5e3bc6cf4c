"""The units that headings state, and how to get from one to another."""

import re
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

_Values = TypeVar("_Values", np.ndarray, pd.Series)


@dataclass(frozen=True)
class Unit:
    """A value times `factor`, plus `offset`, is in the first unit of its `measure`."""

    symbol: str
    measure: str
    factor: float = 1.0
    offset: float = 0.0

    def convert(self, values: _Values, into: "Unit") -> _Values:
        return (values * self.factor + self.offset - into.offset) / into.factor


_BY_SPELLINGS = {
    "mps ms-1 m_s": Unit("m/s", "speed"),
    "kmh kph kmph km_h kmh-1": Unit("km/h", "speed", 1 / 3.6),
    "mp/h": Unit("mph", "speed", 0.44704),
    "kt kts knot knots": Unit("kn", "speed", 1852 / 3600),
    "c degc celsius degreec degreesc deg_c": Unit("°C", "temperature"),
    "f degf fahrenheit degreef degreesf deg_f": Unit("°F", "temperature", 5 / 9, -160 / 9),
    "kelvin": Unit("K", "temperature", 1, -273.15),
    "w/m2 wm-2 wm2 w_m2": Unit("W/m²", "irradiance"),
    "kw/m2": Unit("kW/m²", "irradiance", 1e3),
    "wh/m2": Unit("Wh/m²", "irradiation"),
    "kwh/m2": Unit("kWh/m²", "irradiation", 1e3),
    "j/m2 jm-2": Unit("J/m²", "irradiation", 1 / 3600),
    "kj/m2": Unit("kJ/m²", "irradiation", 1 / 3.6),
    "j/cm2": Unit("J/cm²", "irradiation", 1e4 / 3600),
    "mj/m2": Unit("MJ/m²", "irradiation", 1e6 / 3600),
    "mbar mb": Unit("hPa", "pressure"),
    "pascal": Unit("Pa", "pressure", 0.01),
    "kilopascal": Unit("kPa", "pressure", 10),
    "inches_hg": Unit("inHg", "pressure", 33.8639),
    "kg/m2": Unit("mm", "depth"),
    "centimetre": Unit("cm", "depth", 10),
    "inches": Unit("inch", "depth", 25.4),
    "percent pct": Unit("%", "share"),
    "0-1": Unit("fraction", "share", 100),
    "oktas": Unit("okta", "share", 12.5),
    "deg degree degrees": Unit("°", "angle"),
    "radian radians": Unit("radians", "angle", 180 / np.pi),
    "watt watts": Unit("W", "power"),
    "kilowatt": Unit("kW", "power", 1e3),
    "megawatt": Unit("MW", "power", 1e6),
    "watthours": Unit("Wh", "energy"),
    "kilowatthours": Unit("kWh", "energy", 1e3),
    "megawatthours": Unit("MWh", "energy", 1e6),
}
_UNITS = {name: unit for names, unit in _BY_SPELLINGS.items() for name in (unit.symbol.lower(), *names.split())}
# Without brackets, these may as well name a phase, a direction or a model.
_AMBIGUOUS = {"c", "f", "k", "mb", "kt", "cm", "pa", "fraction", "deg", "degree", "degrees"}
_IN_BRACKETS = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]+)[)\]]")
_AFTER_A_MARK = re.compile(r"(.*?[^\W_])(?: in |[_ ])([^\s_]+|(?:km_h|m_s|w_m2|deg_[cf]))", re.IGNORECASE)


def unit_named(text: str) -> Unit | None:
    return _UNITS.get(re.sub(r"[\s()\[\]^*]", "", text.lower()).replace("º", "°"))


def split_unit(heading: str) -> tuple[str, Unit | None]:
    """A heading without the unit at its end, and that unit."""
    if (found := _IN_BRACKETS.fullmatch(heading)) and (unit := unit_named(found[2])):
        return found[1], unit
    if (found := _AFTER_A_MARK.fullmatch(heading)) and found[2].lower() not in _AMBIGUOUS:
        return (found[1], unit) if (unit := unit_named(found[2])) else (heading, None)
    return heading, None


def units_of(measure: str) -> list[Unit]:
    """An hour's irradiation in Wh/m² is its mean irradiance in W/m², and goes by the same names."""
    alike = (measure, "irradiation") if measure == "irradiance" else (measure,)
    return [unit for unit in _BY_SPELLINGS.values() if unit.measure in alike]
