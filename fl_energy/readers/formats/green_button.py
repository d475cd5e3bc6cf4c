"""Green Button XML (NAESB ESPI), the usage export of North American utilities."""

import re
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, XMLParser

from fl_energy.readers.grid import MAX_DEPTH, REGISTER, Grid, as_cells, check_document_size, too_deep
from fl_energy.readers.options import FormatError, ReadOptions

_START = re.compile(rb"\s*<(?:\?xml|!|html|(?:\w+:)?(?:feed|entry|IntervalBlock)\b|[\w:]+\s+xmlns)", re.IGNORECASE)
_UNITS = {"38": "W", "42": "m3", "61": "VA", "63": "var", "71": "VAh", "72": "Wh", "73": "varh", "119": "ft3"}
_UNITS |= {"128": "gal", "169": "therm"}
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_TAGS_A_READING = 4
_OF_A_TYPE = ("uom", "flowDirection", "intervalLength", "accumulationBehaviour", "powerOfTenMultiplier")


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
    """The parser's target. It keeps what the readings need, and builds no tree."""

    def __init__(self) -> None:
        self.entries = [_Entry()]
        self._open: list[str] = []
        self._text: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name, entry = tag.rpartition("}")[2], self.entries[-1]
        self._open.append(name)
        self._text = []
        if len(self._open) > MAX_DEPTH:
            raise too_deep("XML")
        if name == "entry":
            self.entries[-1:] = [entry, _Entry()] if entry.kind else [_Entry()]
        elif name == "link":
            entry.links.setdefault(attributes.get("rel", ""), []).append(attributes.get("href", "").rstrip("/"))
        elif name in ("MeterReading", "ReadingType", "IntervalBlock"):
            entry.kind = name
        elif name == "IntervalReading":
            entry.readings.append({})

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        name, entry, text = self._open.pop(), self.entries[-1], "".join(self._text).strip()
        self._text = []
        if name in ("start", "value") and "IntervalReading" in self._open and entry.readings:
            entry.readings[-1][name] = text
        elif name in _OF_A_TYPE and self._open[-1:] == ["ReadingType"]:
            entry.facts[name] = text
        elif name == "IntervalReading" and not (entry.readings and entry.readings[-1].get("start", "").isdecimal()):
            raise _damaged("a reading has no start")


def fits(content: bytes) -> bool:
    return bool(_START.match(content))


def read(content: bytes, options: ReadOptions) -> Grid:
    check_document_size(content, "XML", content.count(b"<") // _TAGS_A_READING)
    entries = _entries(content)
    types = [entry for entry in entries if entry.kind == "ReadingType"]
    type_at = {entry.link("self"): entry for entry in types}
    meter_at = {
        address: entry
        for entry in entries
        if entry.kind == "MeterReading"
        for address in (f"{entry.link('self')}/IntervalBlock", *entry.links.get("related", []))
    }
    rows = [["start time", REGISTER, "unit", "value"]]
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
        series = (usage_point, *(facts.get(name, "") for name in _OF_A_TYPE[:-1]))
        if series not in names:
            flow = _FLOWS.get(facts.get("flowDirection", "1"), "other")
            name = flow if unit in ("", "Wh") else f"{unit} {flow}"
            taken[name] += 1
            names[series] = name if taken[name] == 1 else f"{name} {taken[name]}"
        rows += [[one["start"], names[series], unit, _scaled(one.get("value", ""), power)] for one in block.readings]
    if len(rows) == 1:
        raise FormatError("this is XML, but no Green Button file with interval readings. Export the readings as CSV.")
    return Grid(as_cells(rows), "Green Button XML", has_registers=True)


def _entries(content: bytes) -> list[_Entry]:
    if re.search(rb"(?i)<html|<!doctype html", content[:1024]):
        raise FormatError(
            "this is a web page. If it shows the readings, open it in a spreadsheet and save it as CSV; "
            "else log in and download them again."
        )
    collector = _Collector()
    parser = XMLParser(target=collector, forbid_dtd=True)
    try:
        parser.feed(content.decode().lstrip())
        parser.close()
    except DefusedXmlException:
        raise FormatError("this XML has a DOCTYPE, which is not read, for safety. Remove that declaration.") from None
    except ParseError as error:
        raise FormatError(f"this XML is damaged ({error}). Export it again.") from None
    return collector.entries


def _scaled(value: str, power: str) -> str:
    if not re.fullmatch(r"(?:[-+]?\d{1,20}(?:\.\d{1,20})?)?", value) or not re.fullmatch(r"-?\d\d?", power):
        raise _damaged(f"{value[:20]!r} times ten to the power of {power[:20]!r} is not a number")
    return value and f"{Decimal(value).scaleb(int(power)):f}"


def _damaged(cause: str) -> FormatError:
    return FormatError(f"this Green Button XML is damaged: {cause}. Export it again.")
