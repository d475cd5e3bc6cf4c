"""Numbers and names as people read them, the same in the terminal and in the report."""

import math
import re
from collections.abc import Mapping
from decimal import ROUND_CEILING, Context

from fl_energy.runs.seed_scores import DEVIATION

_NONE = "n/a"


def fixed(value: float, digits: int) -> str:
    return _NONE if math.isnan(value) else f"{value:z.{digits}f}"


def percent(share: float) -> str:
    return _NONE if math.isnan(share) else f"{share:+z.1%}"


def amount(value: float) -> str:
    """Three significant digits or the whole number, without an exponent."""
    if not math.isfinite(value):
        return _NONE
    exponent = int(f"{value:.2e}".partition("e")[2])
    return f"{value:,.{max(2 - exponent, 0)}f}"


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


def printable(text: object) -> str:
    """Control characters in a name would otherwise steer the terminal."""
    return re.sub("[\0-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], str(text))


def score(row: Mapping[str, float], name: str) -> str:
    """A summary's score, with its deviation over seeds where it has one."""
    deviation = row.get(name + DEVIATION, math.nan)
    if name == "skill":
        mean, spread = percent(row[name]), f"{deviation:.1%}"
    else:
        digits = 3 if name in ("r2", "coverage") else 4
        mean, spread = fixed(row[name], digits), fixed(deviation, digits)
    return mean if math.isnan(deviation) else f"{mean} ± {spread}"
