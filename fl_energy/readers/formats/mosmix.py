"""MOSMIX, the German weather service's point forecasts: KML with one string of values per element."""

import re
from dataclasses import dataclass, field

from fl_energy.readers.files import check_cells
from fl_energy.readers.formats.xml_events import parse_xml
from fl_energy.readers.grid import Grid, as_cells, check_document_size
from fl_energy.readers.options import FormatError, ReadOptions

_START = re.compile(rb"\s*<.{0,2000}?<(?:\w+:)?ProductDefinition\b", re.DOTALL)
# The file states none.
_UNITS = {"TTT": "K", "Td": "K", "T5cm": "K", "TX": "K", "TN": "K", "FF": "m/s", "FX1": "m/s", "DD": "°"}
_UNITS |= {"Rad1h": "kJ/m²", "PPPP": "Pa", "RR1c": "mm"} | dict.fromkeys(("N", "Neff", "Nl", "Nm", "Nh"), "%")


@dataclass
class _Product:
    issued: str = ""
    undefined: str = "-"
    times: list[str] = field(default_factory=list)
    # By station and element.
    values: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    _station: str = ""
    _element: str = ""

    def opened(self, name: str, attributes: dict[str, str]) -> None:
        if name == "Forecast":
            self._element = attributes.get("elementName", "")

    def closed(self, name: str, text: str, within: list[str]) -> None:
        if name == "IssueTime":
            self.issued = text
        elif name == "DefaultUndefSign":
            self.undefined = text
        elif name == "TimeStep":
            self.times.append(text)
        elif name == "name" and within[-1:] == ["Placemark"]:
            self._station = text
        elif name == "value" and within[-1:] == ["Forecast"]:
            values = ["" if one == self.undefined else one for one in text.split()]
            self.values.setdefault(self._station, {})[self._element] = values


def fits(content: bytes) -> bool:
    return bool(_START.match(content))


def read(content: bytes, options: ReadOptions) -> Grid:
    check_document_size(content, "XML", content.count(b"<"))
    parse_xml(content, product := _Product())
    if not (product.times and product.values):
        raise FormatError("this MOSMIX file has no time steps, or no forecast. Download it again.")
    elements = list(dict.fromkeys(name for own in product.values.values() for name in own))
    check_cells(len(product.times) * len(product.values), len(elements))
    blank, rows = [""] * len(product.times), []
    for station, own in product.values.items():
        if odd := [name for name, values in own.items() if len(values) != len(blank)]:
            raise FormatError(
                f"this MOSMIX file lacks a value of {odd[0][:20]!r} for some time step. Download it again."
            )
        columns = zip(product.times, *(own.get(name, blank) for name in elements), strict=True)
        rows += [[product.issued, station, *row] for row in columns]
    cells = as_cells([["issued", "site", "time", *elements], *rows])
    unneeded = [0] * (not (options.weather and product.issued)) + [1] * (len(product.values) == 1)
    cells = cells.drop(columns=unneeded)
    return Grid(cells.set_axis(range(len(cells.columns)), axis=1), "MOSMIX", units=_UNITS)
