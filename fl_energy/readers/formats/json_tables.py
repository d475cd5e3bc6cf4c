"""JSON that holds a list of stamped records, parallel arrays, or values by stamp."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fl_energy.errors import listing
from fl_energy.readers import vocabulary
from fl_energy.readers.files import check_cells
from fl_energy.readers.grid import MAX_DEPTH, REGISTER, Grid, as_cells, check_document_size, largest_tables, too_deep
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.vocabulary import COMPACT, EPOCH, STAMP, words_of

_START = re.compile(rb'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]]|"[^"]*"\s*[,\]]|[-\d.]+\s*,))')
_STAMP = re.compile(f"{STAMP}|{COMPACT}|{EPOCH}", re.IGNORECASE)
_LONGEST_STAMP = 80
_MAX_TABLES = 1000
_MAX_COLUMNS = 1000
_NAMING = vocabulary.REGISTER | vocabulary.SITE | {"name", "label"}
_ZONE_KEY = re.compile(r"utc_offset_seconds|time_?zone", re.IGNORECASE)
_COMPLAINT = re.compile(r"(?:.* )?(?:reason|error|(?:error_?)?message|message text|detail)", re.IGNORECASE)
_DEPTH_OF_FACTS = 3


@dataclass(frozen=True)
class _Found:
    path: tuple[str, ...]
    columns: dict[str, list[str]]
    # The plain values of the objects around it; the nearest count.
    context: dict[str, str]
    # Of one among several in a list: what tells it from the others.
    label: str

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def fits(content: bytes) -> bool:
    return bool(_START.match(content))


def read(content: bytes, options: ReadOptions) -> Grid:
    check_document_size(content, "JSON", content.count(b"{") + content.count(b"["))
    by_path: dict[str, list[_Found]] = {}
    document = parse_json(content)
    for count, table in enumerate(_tables(document, (), {}, "")):
        if count >= _MAX_TABLES:
            raise FormatError(f"this JSON holds over {_MAX_TABLES:,} tables, the limit. Export the readings as CSV.")
        by_path.setdefault(".".join(table.path) or "top", []).append(table)
    facts = _facts(document)
    if not by_path:
        said = next((text for key, text in facts.items() if _COMPLAINT.fullmatch(key) and text.strip()), None)
        raise FormatError(
            f"this is no table but a service's reply that says {said[:300]!r}. Download it again."
            if said
            else "this is JSON, but with no list of stamped records or of stamps. Export the readings as CSV."
        )
    name = _chosen(by_path, options)
    tables = by_path[name]
    names = list(dict.fromkeys(name for table in tables for name in table.columns))
    _check_size(sum(map(len, tables)), len(names))
    labelled = _need_labels(tables, names)
    rows = [
        [*row, *[table.label] * labelled, *[unit] * bool(unit)]
        for table in tables
        for unit in [table.context.get("unit", "") if "unit" not in names else ""]
        for row in zip(*(table.columns.get(name, [""] * len(table)) for name in names), strict=True)
    ]
    header = [*names, *[REGISTER] * labelled]
    header += ["unit"] * (max(map(len, rows)) > len(header))
    zones = {f"# {key}: {text}" for table in tables for key, text in table.context.items() if _ZONE_KEY.fullmatch(key)}
    if len({line.partition(":")[0] for line in zones}) < len(zones):
        raise FormatError("this JSON holds tables in different time zones. Export each by itself.")
    zones = zones or {f"# timezone: {text}" for key, text in facts.items() if key.endswith("info timezone")}
    cells = as_cells([*([line] for line in sorted(zones)), header, *rows])
    fields = {heading: heading.rpartition(" ")[2] for heading in names if " " in heading and "(" not in heading}
    aliases = {own: heading for heading, own in fields.items() if [*fields.values(), *names].count(own) == 1}
    stated = {key.rpartition(" ")[2]: text for key, text in facts.items() if key.split(" ")[-2:-1] == ["units"]}
    units = {heading: stated[own] for heading in names if (own := fields.get(heading, heading)) in stated}
    return Grid(cells, f"JSON, table {name!r}", has_registers=labelled, units=units, aliases=aliases)


def _facts(node: Any, depth: int = 0) -> dict[str, str]:
    """The texts near the top of a document, by their path."""
    if not isinstance(node, dict) or depth > _DEPTH_OF_FACTS or len(node) > _MAX_COLUMNS:
        return {"": _text(node)} if isinstance(node, str) else {}
    return {f"{key} {path}".strip(): text for key, one in node.items() for path, text in _facts(one, depth + 1).items()}


def parse_json(content: bytes) -> Any:
    """One document, or one on each line. Numbers stay text, as in every other format."""
    text = content.decode()
    decoder, documents, position = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str), [], 0
    try:
        while start := re.compile(r"\S").search(text, position):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
    except RecursionError:
        raise too_deep("JSON") from None
    except json.JSONDecodeError as error:
        raise FormatError(f"this JSON is damaged ({error.msg.lower()}). Export it again.", error.lineno) from None
    return documents[0] if len(documents) == 1 else documents


def _chosen(by_path: dict[str, list[_Found]], options: ReadOptions) -> str:
    wanted = options.format.sheet
    likely = largest_tables({name: sum(map(len, by_path[name])) for name in by_path if not wanted or name == wanted})
    if len(likely) != 1:
        cause = "this JSON holds several tables" if likely else f"this JSON has no table {wanted!r}"
        raise FormatError(f"{cause}. Set {options.key('sheet')} to one of {listing(likely or by_path)}.")
    return likely[0]


def _need_labels(tables: list[_Found], names: list[str]) -> bool:
    """Tables that are merely numbered may be pages of one series, or name their series themselves."""
    labels = {table.label for table in tables}
    if len(labels) == 1 or REGISTER in names:
        return False
    if not all(label.isdigit() for label in labels):
        return True
    starts = {next(column[0] for column in table.columns.values() if _is_stamp(column[0])) for table in tables}
    return len(starts) < len(tables) and not any(words_of(name) & _NAMING for name in names)


def _tables(node: Any, path: tuple[str, ...], context: dict[str, str], label: str, depth: int = 0) -> Iterator[_Found]:
    if not node or not isinstance(node, dict | list):
        return
    if depth > MAX_DEPTH:
        raise too_deep("JSON")
    if isinstance(node, dict):
        if columns := _by_stamp(node):
            yield _Found(path, columns, context, label)
            return
        plain = {key: value for key, value in node.items() if isinstance(value, str)}
        context = {key: text for key, text in (context | plain).items() if key == "unit" or _ZONE_KEY.fullmatch(key)}
        if columns := _side_by_side(node):
            yield _Found(path, columns, context, label)
            return
        for key, value in node.items():
            yield from _tables(_with_units(value, node.get(f"{key}_units")), (*path, key), context, label, depth + 1)
    elif columns := _from_records(node):
        yield _Found(path, columns, context, label)
    else:
        for number, item in enumerate(node, start=1):
            own = f"{label} {_label(item, number)}".strip() if len(node) > 1 and item else label
            yield from _tables(item, path, context, own, depth + 1)


def _label(item: Any, number: int) -> str:
    """A meter's type or name. Items that only have a date are stretches of one series."""
    plain = {key: text for key, text in item.items() if isinstance(text, str)} if isinstance(item, dict) else {}
    named = [text for key, text in plain.items() if words_of(key) & _NAMING]
    return " ".join(named) or ("" if any(map(_is_stamp, plain.values())) else str(number))


def _with_units(arrays: Any, units: Any) -> Any:
    if not (isinstance(arrays, dict) and isinstance(units, dict)):
        return arrays
    return {
        f"{key} ({units[key]})" if units.get(key) and key != "time" else key: value for key, value in arrays.items()
    }


def _by_stamp(node: dict[str, Any]) -> dict[str, list[str]] | None:
    """Values or records by stamp, or several such columns by name."""
    if all(isinstance(one, dict) and one and all(map(_is_stamp, one)) for one in node.values()):
        # Days' totals beside the times of day are not values at midnight.
        node = {name: one for name, one in node.items() if ":" in next(iter(one))} or node
        stamps = list(dict.fromkeys(stamp for one in node.values() for stamp in one))
        _check_size(len(stamps), len(node))
        node = {stamp: {name: one.get(stamp) for name, one in node.items()} for stamp in stamps}
    if not all(map(_is_stamp, node)):
        return None
    records = [{"time": key} | (value if isinstance(value, dict) else {"value": value}) for key, value in node.items()]
    return _from_records(records)


def _side_by_side(node: dict[str, Any]) -> dict[str, list[str]] | None:
    arrays = {key: one for key, one in node.items() if isinstance(one, list) and one and _is_plain(one[0])}
    stamps = next((one for one in arrays.values() if _is_stamp(one[0])), None)
    if stamps is None or len(arrays) < 2:
        return None
    for key, values in arrays.items():
        if len(values) != len(stamps):
            raise FormatError(f"this JSON has {len(stamps)} stamps and {len(values)} of {key!r}. Export it as CSV.")
    return {key: list(map(_text, values)) for key, values in arrays.items()}


def _from_records(items: list[Any]) -> dict[str, list[str]] | None:
    first = _flat(items[0])
    if not any(map(_is_stamp, first.values())) or any(map(_is_table, first.values())):
        return None
    records = list(map(_flat, items))
    if not all(records):
        raise FormatError(f"record {records.index({}) + 1} of this JSON is unlike the others. Correct or remove it.")
    names = list(dict.fromkeys(name for record in records for name in record))
    _check_size(len(records), len(names))
    return {name: [_text(record.get(name)) for record in records] for name in names} if len(names) > 1 else None


def _flat(record: Any, depth: int = 0) -> dict[str, Any]:
    if depth > MAX_DEPTH:
        raise too_deep("JSON")
    if isinstance(record, list):
        names = ["time", "value"] if len(record) == 2 else [f"column {at + 1}" for at in range(len(record))]
        return dict(zip(names, record, strict=True))
    flat: dict[str, Any] = {}
    for key, value in record.items() if isinstance(record, dict) else ():
        inner = _flat(value, depth + 1) if isinstance(value, dict) else {"": value}
        flat |= {f"{key} {name}".strip(): one for name, one in inner.items()}
    return flat


def _check_size(rows: int, columns: int) -> None:
    check_cells(rows, columns)
    if columns > _MAX_COLUMNS:
        raise FormatError(f"this JSON has over {_MAX_COLUMNS:,} fields, the limit. Export fewer.")


def _is_table(value: Any) -> bool:
    if not (isinstance(value, list) and value):
        return False
    return _is_stamp(value[0]) or any(map(_is_stamp, _flat(value[0]).values()))


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_stamp(value: Any) -> bool:
    return isinstance(value, str) and len(value) <= _LONGEST_STAMP and bool(_STAMP.fullmatch(value))


def _text(value: Any) -> str:
    if isinstance(value, str):
        # An escape may spell half a character, which no text can hold.
        return value.strip() if value.isascii() else value.encode(errors="replace").decode().strip()
    return "" if value is None else str(int(value)) if isinstance(value, bool) else "a list"
