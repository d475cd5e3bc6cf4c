"""A plug-in's settings are the arguments of its class or function."""

import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from inspect import Parameter
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from fl_energy.config.registry import REGISTRIES, Registered
from fl_energy.errors import InputError, suggestion

_NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


def arguments_for(plugin: Registered, given: Mapping[str, Any], complete: bool = True) -> dict[str, Any]:
    """The given settings, each as the type that its annotation or its default has."""
    section = f"{REGISTRIES[plugin.kind].section}.{plugin.name}"
    known, takes_any = parameters_of(plugin)
    for name in given:
        if name not in known and not takes_any:
            hint = suggestion(name, known) if known else "It takes none."
            raise InputError(f"Unknown key '{section}.{name}': the {plugin} has no such setting. {hint}")
    for name, parameter in known.items():
        if complete and parameter.default is Parameter.empty and name not in given:
            raise InputError(f"{section}.{name} is missing: the {plugin} has no default for it. Set it.")
    return {name: _converted(f"{section}.{name}", value, known.get(name)) for name, value in given.items()}


def storable_defaults(plugin: Registered) -> dict[str, Any]:
    """Those that a run can keep, so that it stays what it was when the plug-in's defaults change."""
    defaults = {}
    for name, parameter in parameters_of(plugin)[0].items():
        with suppress(TypeError, ValueError, InputError):
            stored = json.loads(json.dumps(parameter.default, allow_nan=False))
            back = _converted(name, stored, parameter)
            if type(back) is type(parameter.default) and back == parameter.default:
                defaults[name] = stored
    return defaults


@lru_cache(maxsize=32)
def parameters_of(plugin: Registered) -> tuple[dict[str, Parameter], bool]:
    """By name, and whether it takes any others too."""
    try:
        signature = inspect.signature(plugin.factory, eval_str=True)
    except NameError:
        signature = inspect.signature(plugin.factory)
    named = {name: parameter for name, parameter in signature.parameters.items() if parameter.kind in _NAMED}
    if plugin.kind == "model":
        named.pop("shape")
    return named, any(parameter.kind == Parameter.VAR_KEYWORD for parameter in signature.parameters.values())


def _converted(key: str, value: Any, parameter: Parameter | None) -> Any:
    if parameter is None or (value is None and parameter.default is None):
        return value
    kind: Any = parameter.annotation
    if kind is Parameter.empty or isinstance(kind, str):
        kind = type(parameter.default)
        if value is None or kind not in (bool, int, float, str, list, tuple):
            return value
        # A default of 0 may as well be a rate as a count.
        if kind is int:
            number = _validated(key, value, float) if isinstance(value, str) else value
            kind, value = (float if isinstance(number, float) and not number.is_integer() else int), number
    return _validated(key, value, kind)


def _validated(key: str, value: Any, kind: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_python(value)
    except PydanticUserError:
        return value
    except ValidationError as error:
        reason = error.errors()[0]["msg"]
        raise InputError(f"{key} is {value!r}: {reason[0].lower()}{reason[1:]}.") from None
