"""Green Button XML (NAESB ESPI), the usage export of North American utilities."""

import re
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

from fl_energy.readers.formats.xml_events import parse_xml
from fl_energy.readers.grid import ESTIMATED, QUALITY, REGISTER, Grid, as_cells, check_document_size
from fl_energy.readers.options import FormatError, ReadOptions

_START = re.compile(rb"\s*<(?:\?xml|!|html|(?:\w+:)?(?:feed|entry|IntervalBlock)\b|[\w:]+\s+xmlns)", re.IGNORECASE)
_UNITS = {"38": "W", "42": "m3", "61": "VA", "63": "var", "71": "VAh", "72": "Wh", "73": "varh", "119": "ft3"}
_UNITS |= {"128": "gal", "169": "therm"}
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_TAGS_A_READING = 4
_OF_A_SERIES = ("uom", "flowDirection", "intervalLength", "accumulationBehaviour")
# Edited by hand, estimated from another day, interpolated, questionable, projected, and normalised for weather.
_NOT_MEASURED = ("7", "8", "9", "10", "12", "15")
_SECOND_SUNDAY_OF_MARCH, _NO_SUMMER_TIME = "360E2000", "FFFFFFFF"
_CITIES = {-3.5: "St_Johns", -4: "Halifax", -5: "New_York", -6: "Chicago", -7: "Denver", -8: "Los_Angeles"}
_CITIES |= {-9: "Anchorage"}


@dataclass
class _Entry:
    kind: str = ""
    # Addresses by relation: self, up or related.
    links: dict[str, list[str]] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    readings: list[dict[str, str]] = field(default_factory=list)

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]


class _Collector:
    """It keeps what the readings need."""

    def __init__(self) -> None:
        self.entries = [_Entry()]
        self.local_time: dict[str, str] = {}

    def opened(self, name: str, attributes: dict[str, str]) -> None:
        entry = self.entries[-1]
        if name == "entry":
            self.entries[-1:] = [entry, _Entry()] if entry.kind else [_Entry()]
        elif name == "link":
            entry.links.setdefault(attributes.get("rel", ""), []).append(attributes.get("href", "").rstrip("/"))
        elif name in ("MeterReading", "ReadingType", "IntervalBlock"):
            entry.kind = name
        elif name == "IntervalReading":
            entry.readings.append({})

    def closed(self, name: str, text: str, within: list[str]) -> None:
        entry = self.entries[-1]
        if name in ("start", "value", "quality") and "IntervalReading" in within and entry.readings:
            # A reading may have several qualities.
            if name != "quality" or entry.readings[-1].get(name) not in _NOT_MEASURED:
                entry.readings[-1][name] = text
        elif name in (*_OF_A_SERIES, "powerOfTenMultiplier", "defaultQuality") and within[-1:] == ["ReadingType"]:
            entry.facts[name] = text
        elif within[-1:] == ["LocalTimeParameters"]:
            self.local_time[name] = text
        elif name == "IntervalReading" and not (entry.readings and entry.readings[-1].get("start", "").isdecimal()):
            raise _damaged("a reading has no start")


def fits(content: bytes) -> bool:
    return bool(_START.match(content))


def read(content: bytes, options: ReadOptions) -> Grid:
    check_document_size(content, "XML", content.count(b"<") // _TAGS_A_READING)
    if re.search(rb"(?i)<html|<!doctype html", content[:1024]):
        raise FormatError(
            "this is a web page. If it shows the readings, open it in a spreadsheet and save it as CSV; "
            "else log in and download them again."
        )
    parse_xml(content, collector := _Collector())
    entries = collector.entries
    types = [entry for entry in entries if entry.kind == "ReadingType"]
    type_at = {entry.link("self"): entry for entry in types}
    meter_at = {
        address: entry
        for entry in entries
        if entry.kind == "MeterReading"
        for address in (f"{entry.link('self')}/IntervalBlock", *entry.links.get("related", []))
    }
    rows = [["start time", REGISTER, "unit", "value", QUALITY]]
    names: dict[tuple[str, ...], str] = {}
    taken: Counter[str] = Counter()
    for block in (entry for entry in entries if entry.readings):
        meter = meter_at.get(block.link("up")) or meter_at.get(block.link("self").rpartition("/")[0]) or _Entry()
        linked = [type_at[address] for address in meter.links.get("related", []) if address in type_at] or types
        if len(linked) > 1:
            raise _damaged("nothing links a block of readings to its unit")
        facts = linked[0].facts if linked else {}
        unit, power = _UNITS.get(facts.get("uom", ""), ""), facts.get("powerOfTenMultiplier") or "0"
        usage_point = (meter.link("self") or block.link("self")).partition("/MeterReading")[0] if meter.kind else ""
        series = (usage_point, *(facts.get(name, "") for name in _OF_A_SERIES))
        if series not in names:
            flow = _FLOWS.get(facts.get("flowDirection", "1"), "other")
            name = flow if unit in ("", "Wh") else f"{unit} {flow}"
            taken[name] += 1
            names[series] = name if taken[name] == 1 else f"{name} {taken[name]}"
        for one in block.readings:
            quality = ESTIMATED * (one.get("quality", facts.get("defaultQuality")) in _NOT_MEASURED)
            rows.append([one["start"], names[series], unit, _scaled(one.get("value", ""), power), quality])
    if len(rows) == 1:
        raise FormatError("this is XML, but no Green Button file with interval readings. Export the readings as CSV.")
    return Grid(as_cells(rows), "Green Button XML", has_registers=True, local_zone=_local_zone(collector.local_time))


def _local_zone(parameters: dict[str, str]) -> str | None:
    """None for a rule of summer time that is not North America's."""
    if not re.fullmatch(r"[-+]?\d{1,5}", parameters.get("tzOffset", "")):
        return None
    hours, rule = int(parameters["tzOffset"]) / 3600, parameters.get("dstStartRule", "").upper()
    if parameters.get("dstOffset", "0") == "0" or rule == _NO_SUMMER_TIME:
        return f"Etc/GMT{-int(hours):+d}" if hours.is_integer() and -12 <= hours <= 14 else None
    return f"America/{_CITIES[hours]}" if rule in (_SECOND_SUNDAY_OF_MARCH, "") and hours in _CITIES else None


def _scaled(value: str, power: str) -> str:
    if not re.fullmatch(r"(?:[-+]?\d{1,20}(?:\.\d{1,20})?)?", value) or not re.fullmatch(r"-?\d\d?", power):
        raise _damaged(f"{value[:20]!r} times ten to the power of {power[:20]!r} is not a number")
    return value and f"{Decimal(value).scaleb(int(power)):f}"


def _damaged(cause: str) -> FormatError:
    return FormatError(f"this Green Button XML is damaged: {cause}. Export it again.")
