"""Numbers and names as people read them, the same in the terminal and in the report."""

import math
import re
from collections.abc import Mapping
from decimal import ROUND_CEILING, Context

from fl_energy.evaluation.disclosure import DIGITS, significant
from fl_energy.evaluation.metrics import BASELINE_SKILL
from fl_energy.runs.seed_scores import DEVIATION

_NONE = "n/a"


def fixed(value: float, digits: int) -> str:
    return _NONE if math.isnan(value) else f"{value:z.{digits}f}"


def percent(share: float, digits: int | None = None) -> str:
    """`digits` are those of the coarse scores that it follows from."""
    return _NONE if math.isnan(share) else f"{share:+z.{0 if digits == 2 else 1}%}"


def amount(value: float, digits: int | None = None) -> str:
    """Three significant digits, or those of a coarse score, or the whole number; without an exponent."""
    if not math.isfinite(value):
        return _NONE
    return f"{significant(value, digits) if digits else value:,.{_decimals(value, digits or 3)}f}"


def epsilon(value: float) -> str:
    """Three digits, rounded up: a guarantee must not look better than it is."""
    if not math.isfinite(value):
        return f"{value:g}"
    return f"{float(Context(3, ROUND_CEILING).create_decimal(repr(float(value)))):g}"


def size(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"


def duration(seconds: float) -> str:
    if seconds >= 600:
        return f"{seconds / 60:.0f} min"
    for unit, scale in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= scale:
            return f"{seconds / scale:.1f} {unit}"
    return "0 s"


def setting(value: object) -> str:
    """A grid's value, as a table holds it."""
    if isinstance(value, float):
        return "none" if math.isnan(value) else f"{value:.12g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def printable(text: object) -> str:
    """Control characters in a name would otherwise steer the terminal."""
    return re.sub("[\0-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], str(text))


def digits_of(row: Mapping[str, float]) -> int | None:
    """None where the scores are exact."""
    digits = row.get(DIGITS, math.nan)
    return None if math.isnan(digits) else int(digits)


def error(value: float, digits: int | None = None) -> str:
    """A normalised error. A coarse one has only its significant `digits`."""
    return fixed(value, 4 if digits is None else _decimals(value, digits))


def score(row: Mapping[str, float], name: str) -> str:
    """A summary's score, with its deviation over seeds where it has one."""
    value, deviation, digits = row[name], row.get(name + DEVIATION, math.nan), digits_of(row)
    if name in ("skill", BASELINE_SKILL):
        mean, spread = percent(value, digits), percent(deviation, digits).removeprefix("+")
    else:
        places = (digits or 3) if name in ("r2", "coverage") else 4 if digits is None else _decimals(value, digits)
        mean, spread = fixed(value, places), fixed(deviation, places)
    return mean if math.isnan(deviation) else f"{mean} ± {spread}"


def _decimals(value: float, digits: int) -> int:
    """The places after the point that show so many significant digits."""
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2]) if math.isfinite(value) else 0
    return max(digits - 1 - exponent, 0)
