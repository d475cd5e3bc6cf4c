"""Finding the column that a user means."""

import re
from collections.abc import Sequence

from fl_energy.errors import InputError, choose, listing
from fl_energy.readers.units import split_unit


def canonical(name: str) -> str:
    return " ".join(name.casefold().split())


def bare_name(heading: str) -> str:
    return canonical(split_unit(heading)[0])


def matching_columns(wanted: str, names: Sequence[str]) -> list[str]:
    """The name itself, else those equal but for case and spacing, or but for a unit, else those that start with it."""
    if wanted in names:
        return [wanted]
    key = canonical(wanted)
    equal = [name for name in names if canonical(name) == key]
    equal = equal or [name for name in names if name.endswith((")", "]")) and bare_name(name) == key]
    return equal or [name for name in names if canonical(name).startswith(key)]


def match_column(wanted: str, names: Sequence[str], place: object, setting: str) -> str:
    matches = matching_columns(wanted, names)
    if not matches:
        raise InputError(f"{place} has no column {wanted!r}. {choose(setting, names)}")
    if len(matches) > 1:
        raise InputError(f"{place}: {wanted!r} fits {listing(matches)}. Give more of the name in {setting}.")
    return matches[0]


def fits_pattern(pattern: str, name: str) -> bool:
    """For a target with `*` in it, which stands for any text."""
    parts = map(re.escape, canonical(pattern).split("*"))
    return "*" in pattern and re.fullmatch(".*".join(parts), canonical(name)) is not None
