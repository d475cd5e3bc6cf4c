"""Errors name flags. To a caller in Python they name the argument or the key that a flag stands for."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import Any

from fl_energy.cli.flags import EXPERIMENT_FLAGS
from fl_energy.errors import InputError, RunError

_KEYS = {flag: key for flag, (key, _, _) in EXPERIMENT_FLAGS.items()}
_KEYS |= {"--grid": "grid", "--runtime": "runtime", "--address": "cluster.address", "--out": "out"}
_KEYS |= {"--federation": "cluster.hub", "--trials": "trials"}
_ARGUMENTS = {"--plugin": "plugins", "--from": "start", "--to": "end", "--figure": "of"}
# Within quotes it is a user's name, and within a command it is meant for a shell.
_FLAG = re.compile(r"""`[^`]*`|(?<!\w)'[^']*'|fl-energy [a-z][^\n]*?(?=\. |$)|(?<![\w/-])(--[a-z][a-z-]*)([= ]?)""")


def naming_keys(public: Any) -> Any:
    """Classes stay as they are, and so do the decorators, which look at their caller."""
    if not (inspect.isfunction(public) and public.__module__.startswith(("fl_energy.workflows", "fl_energy.config"))):
        return public

    @wraps(public)
    def call(*positional: Any, **named: Any) -> Any:
        try:
            return public(*positional, **named)
        except (InputError, RunError) as error:
            error.args = (_FLAG.sub(lambda found: _in_python(found, public), str(error)),)
            raise

    call.__module__ = "fl_energy"
    return call


def _in_python(found: re.Match[str], function: Callable[..., Any]) -> str:
    if not (flag := found[1]):
        return found[0]
    if flag == "--set" and found[2] == " ":
        return ""
    argument = _ARGUMENTS.get(flag, flag[2:].replace("-", "_"))
    return (argument if argument in inspect.signature(function).parameters else _KEYS.get(flag, flag)) + found[2]
