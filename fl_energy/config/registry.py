"""Plug-ins by kind and name. Those that are built in register as plug-ins do."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fl_energy.errors import InputError


@dataclass(frozen=True)
class Origin:
    """The module in which something was registered."""

    module: str
    # None in a notebook.
    file: Path | None
    # Of a file that was loaded as a plug-in.
    code: bytes | None = None

    @classmethod
    def of_caller(cls) -> "Origin":
        """Of the code that called the function which calls this."""
        names = sys._getframe(2).f_globals
        file = names.get("__file__")
        return cls(names.get("__name__", ""), Path(file).resolve() if file else None, names.get("__plugin_code__"))

    @property
    def built_in(self) -> bool:
        return self.module.startswith("fl_energy.")

    def __str__(self) -> str:
        """Without a folder, because sites are told it."""
        if self.code is not None or self.module in ("", "__main__"):
            return self.file.name if self.file else "an interactive session"
        return "fl_energy" if self.built_in else self.module


@dataclass(frozen=True)
class Registered:
    kind: str
    name: str
    factory: Callable[..., Any]
    origin: Origin

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r} of {self.origin}"

    def redefines(self, earlier: "Registered") -> bool:
        """As when a notebook's cell is run again, or a file is imported twice."""
        names = {getattr(one.factory, "__name__", None) for one in (self, earlier)}
        return self.origin.file == earlier.origin.file and (self.origin.file is None or len(names) == 1)


@dataclass
class Registry:
    kind: str
    # The section of an experiment that holds their settings.
    section: str
    entries: dict[str, Registered] = field(default_factory=dict)

    def add(self, name: str, factory: Callable[..., Any], origin: Origin) -> None:
        new = Registered(self.kind, name, factory, origin)
        if name in self.entries and not new.redefines(self.entries[name]):
            raise InputError(f"The {new} has the name of the {self.entries[name]}. Rename it.")
        self.entries[name] = new

    def check_name(self, name: object) -> None:
        if not isinstance(name, str):
            raise InputError(f'@fl_energy.{self.kind} needs a name, as in @fl_energy.{self.kind}("mine").')
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name):
            raise InputError(f"{name!r} cannot name a {self.kind}. Use lower-case letters, digits, - and _.")

    def is_built_in(self, name: str) -> bool:
        return name in self.entries and self.entries[name].origin.built_in


MODELS = Registry("model", "models")
STRATEGIES = Registry("strategy", "strategies")
CALLBACKS = Registry("callback", "callbacks")
ALGORITHMS = Registry("algorithm", "algorithms")
REGISTRIES = {registry.kind: registry for registry in (MODELS, STRATEGIES, CALLBACKS, ALGORITHMS)}


def has_plugins() -> bool:
    return any(not entry.origin.built_in for registry in REGISTRIES.values() for entry in registry.entries.values())
