"""Bring the reference's tables of flags and keys up to date with the code.

Usage: python docs/tools/generate_reference.py

A table stands between a marker and `<!-- end -->`:

    <!-- flags COMMAND -->           the command's flags, from the parser
    <!-- keys FILE [SECTION ...] --> the keys of those sections, less any that another marker names more closely
    <!-- issue-defaults -->          the defaults that an issue time, a long horizon or a pretrained model changes
    <!-- combinations -->            which scheme works with which feature, and why not

The meanings of keys and the order of their rows are written in the page, and are kept. A new key gets an empty meaning.
"""

import argparse
import json
import os
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from pydantic import BaseModel

from fl_energy import Experiment, load_experiment
from fl_energy.cli import build_parser
from fl_energy.config.combinations import CONFLICTS
from fl_energy.config.policy import Policy
from fl_energy.config.schemes import Feature, capabilities_of
from fl_energy.federation.schemes import scheme_names
from fl_energy.search.study_settings import StudySettings

REFERENCE = Path(__file__).parents[1] / "reference"
FILES: dict[str, type[BaseModel]] = {"experiment": Experiment, "study": StudySettings, "policy": Policy}
BLOCK = re.compile(r"<!-- (flags|keys|issue-defaults|combinations)([^>]*) -->\n(.*?)<!-- end -->", re.DOTALL)
TYPE_NAMES = {"string": "text", "boolean": "boolean", "object": "mapping", "integer": "integer", "number": "number"}

Schema = dict[str, Any]


class Key(NamedTuple):
    type: str
    default: str


def table(headings: list[str], rows: Iterable[Iterable[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]]) + "\n"


@cache
def commands() -> dict[str, argparse.ArgumentParser]:
    with patch.dict(os.environ):
        os.environ.pop("RAY_API_SERVER_ADDRESS", None)  # It would become a default.
        parser = build_parser()
    return next(action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction))


def flags_of(command: str) -> list[tuple[str, str, str]]:
    """Each flag as it is written, its meaning, and the key that it stands for."""
    rows = []
    for action in commands()[command]._actions:
        if isinstance(action, argparse._HelpAction):
            continue
        value = "|".join(action.choices) if action.choices else str(action.metavar or action.dest.upper())
        value = {0: "", "?": f"[{value}]", "+": f"{value}..."}.get(action.nargs, value)
        meaning = str(action.help) % {"default": action.default}
        key = f"`{action.dest}`" if meaning.endswith(f"[{action.dest}]") else ""
        meaning = meaning.removesuffix(f" [{action.dest}]").replace("*", "`*`")
        if action.default and str(action.default) not in meaning:
            meaning += f" (default: {action.default})"
        if action.required and action.option_strings:
            meaning += " (required)"
        rows.append((f"`{' '.join([*action.option_strings, value]).strip()}`", meaning, key))
    return rows


def flag_table(command: str) -> str:
    """Where a command has many of the flags of `run`, they are only named."""
    rows = flags_of(command)
    shared = [row for row in rows if command != "run" and row in flags_of("run")]
    shared = shared if len(shared) > 3 else []
    rows = [row for row in rows if row not in shared]
    width = 3 if any(key for _, _, key in rows) else 2
    text = table(["Argument", "Meaning", "Key"][:width], (row[:width] for row in rows))
    names = ", ".join(f"`{row[0].strip('`').split()[0]}`" for row in shared)
    return text + (f"\nAs for [`run`](#run): {names}.\n" if shared else "")


def bounds(schema: Schema) -> str:
    signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
    return ",".join(f" {sign}{schema[name]:g}" for name, sign in signs.items() if name in schema)


def type_name(schema: Schema) -> str:
    if "anyOf" in schema:
        return " or ".join(type_name(one) for one in schema["anyOf"] if one.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return ", ".join(map(literal, schema.get("enum") or [schema["const"]]))
    if "prefixItems" in schema:
        return f"pair of {type_name(schema['prefixItems'][0])}"
    if schema.get("type") == "array":
        return f"list of {type_name(schema['items'])}"
    if "$ref" in schema:
        return "mapping"
    return schema.get("format") or TYPE_NAMES.get(schema.get("type", ""), "any") + bounds(schema)


def literal(value: Any) -> str:
    if value is None:
        return "unset"
    if isinstance(value, float):
        return f"`{Decimal(repr(value)).normalize():f}`"
    return f"`{value}`" if isinstance(value, str) else "`" + json.dumps(value).replace('"', "") + "`"


def leaves(model: type[BaseModel], values: BaseModel | None = None, prefix: str = "") -> Iterator[tuple[str, Key]]:
    schemas = schema_of(model)
    for name, field in model.model_fields.items():
        value = field.get_default(call_default_factory=True) if values is None else getattr(values, name)
        if isinstance(value, BaseModel) and model is Policy:
            # Its keys are an experiment's, and are listed there.
            yield name, Key("mapping", "unset")
        elif isinstance(value, BaseModel):
            yield from leaves(type(value), value, f"{prefix}{name}.")
        else:
            yield prefix + name, Key(type_name(schemas[name]), "required" if field.is_required() else literal(value))


@cache
def schema_of(model: type[BaseModel]) -> dict[str, Schema]:
    return model.model_json_schema()["properties"]


def key_table(file: str, sections: list[str], claimed: list[str], before: str) -> str:
    """Several sections share a table, in which a key has its name within them."""
    found: dict[str, dict[str, Key]] = {}
    for name, key in leaves(FILES[file]):
        section = max((one for one in claimed if name.startswith(f"{one}.")), key=len, default="")
        if section in (sections or [""]):
            shown = name.removeprefix(f"{section}.") if len(sections) > 1 else name
            found.setdefault(shown, {})[section.rpartition(".")[2]] = key
    rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in before.splitlines()[2:])
    meanings = {cells[0].strip(" `"): cells[-1].strip().replace(r"\|", "|") for cells in rows}
    names = [name for name in meanings | found if name in found]
    return table(
        ["Key", "Type", "Default", "Meaning"],
        ([f"`{name}`", *merged(found[name], len(sections)), meanings.get(name, "")] for name in names),
    )


def merged(by_section: dict[str, Key], sections: int) -> Key:
    types = " or ".join(dict.fromkeys(key.type for key in by_section.values()))
    defaults = {key.default for key in by_section.values()}
    if len(defaults) == 1 and len(by_section) >= sections:
        return Key(types, *defaults)
    return Key(types, ", ".join(f"{key.default} in {section}" for section, key in by_section.items()))


def issue_defaults() -> str:
    usual = dict(leaves(Experiment))
    cases = {
        "With `issue`": {"issue": "10:00"},
        "A horizon from 12, without `issue`": {"horizon": 12},
        "`load`, the next steps": {"data": {"kind": "load"}},
        "With `--pretrained` and `issue`": {"issue": "10:00", "features": {"pretrained": True}, "data": {"kind": "pv"}},
    }
    columns = [dict(leaves(Experiment, load_experiment(case))) for case in cases.values()]
    names = [name for name in usual if "." in name and name not in ("features.pretrained", "data.kind")]
    changed = [name for name in names if any(column[name] != usual[name] for column in columns)]
    return table(["Key", *cases], ([f"`{name}`", *(column[name].default for column in columns)] for name in changed))


def combinations() -> str:
    """Schemes that state the same share a row."""
    rows: dict[tuple[str, ...], list[str]] = {}
    reasons: dict[tuple[str, str], list[str]] = {}
    for name in scheme_names():
        stated = capabilities_of(name)
        marks = (
            "yes" if one in stated.works_with else "exempt" if one in stated.exempt_from else "no" for one in Feature
        )
        rows.setdefault((", ".join(stated.models), *marks), []).append(f"`{name}`")
        for feature, reason in stated.why_not.items():
            reasons.setdefault((feature, reason), []).append(f"`{name}`")
    conflicts = ((" + ".join(one.features), "some settings" if one.when else "always", one.reason) for one in CONFLICTS)
    return "\n".join(
        [
            table(["Scheme", "Models", *Feature], ([", ".join(names), *row] for row, names in rows.items())),
            "## Why a scheme is refused\n",
            table(
                ["Feature", "Schemes", "Reason"],
                ([one, ", ".join(names), why] for (one, why), names in sorted(reasons.items())),
            ),
            "## Features that exclude each other\n",
            table(["Features", "Refused", "Reason"], conflicts),
        ]
    )


def current_pages() -> dict[Path, str]:
    """What each page of the reference should say."""
    pages = {page: page.read_text(encoding="utf-8") for page in sorted(REFERENCE.glob("*.md"))}
    markers = [words.split() for text in pages.values() for kind, words, _ in BLOCK.findall(text) if kind == "keys"]

    def filled(block: re.Match[str]) -> str:
        kind, words = block[1], block[2].split()
        if kind == "keys":
            claimed = [section for file, *sections in markers if file == words[0] for section in sections]
            body = key_table(words[0], words[1:], claimed, block[3])
        else:
            body = {"flags": flag_table, "issue-defaults": issue_defaults, "combinations": combinations}[kind](*words)
        return f"<!-- {kind}{block[2]} -->\n{body}<!-- end -->"

    return {page: BLOCK.sub(filled, text) for page, text in pages.items()}


if __name__ == "__main__":
    for page, text in current_pages().items():
        page.write_text(text, encoding="utf-8")
