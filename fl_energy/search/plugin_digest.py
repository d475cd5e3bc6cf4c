"""Telling whether a plug-in has changed since a grid's cell ran with it."""

import hashlib
import inspect
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

from fl_energy.config.registry import Registered


def digest_of(plugin: Registered) -> str:
    """Of a program or a notebook, only what the plug-in uses counts: the rest changes with every edit of the grid."""
    code = plugin.origin.code or repr(_described(plugin.factory, plugin.factory.__module__, set())).encode()
    return hashlib.sha256(code).hexdigest()[:16]


def _described(value: Any, module: str, seen: set[int]) -> Any:
    """Plain values, and the module's own classes and functions. Of any other object, the type."""
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, set | frozenset):
        return sorted(repr(_described(one, module, seen)) for one in value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _described(value.co_consts, module, seen)
    if id(value) in seen:
        return None
    within = seen | {id(value)}
    if isinstance(value, list | tuple | dict):
        return [_described(one, module, within) for one in (value.items() if isinstance(value, dict) else value)]
    if not isinstance(value, type | FunctionType):
        return type(value).__name__
    if value.__module__ != module:
        return value.__qualname__
    if isinstance(value, FunctionType):
        return _described([value.__code__, value.__defaults__, value.__kwdefaults__, _used_by(value)], module, within)
    own = {name: one for name, one in vars(value).items() if inspect.isfunction(one) or not name.startswith("__")}
    return _described([value.__bases__, own], module, within)


def _used_by(function: FunctionType) -> list[Any]:
    def names_in(code: CodeType) -> list[str]:
        return [*code.co_names, *(name for one in code.co_consts if inspect.iscode(one) for name in names_in(one))]

    used = [function.__globals__[name] for name in names_in(function.__code__) if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            used.append(cell.cell_contents)
    return used
