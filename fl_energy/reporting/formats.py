"""Numbers as people read them, the same in the terminal and in the report."""

import math

_NONE = "n/a"


def fixed(value: float, digits: int) -> str:
    return _NONE if math.isnan(value) else f"{value:z.{digits}f}"


def percent(share: float) -> str:
    return _NONE if math.isnan(share) else f"{share:+z.1%}"


def size(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"


def duration(seconds: float) -> str:
    if seconds >= 600:
        return f"{seconds / 60:.0f} min"
    for unit, scale in (("s", 1), ("ms", 1e-3)):
        if seconds >= scale:
            return f"{seconds / scale:.1f} {unit}"
    return f"{seconds / 1e-6:.2g} µs" if 0 < seconds < 1e-5 else f"{seconds / 1e-6:.0f} µs" if seconds else "0 s"
