"""A page's large parts, compressed as text. charts.js unpacks them in the browser."""

import zlib
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

# Base 85 is 6% shorter than base 64. Its digits go from "(" to "}", without the "<" that could end a script.
_DIGITS = np.array([code for code in range(ord("("), ord("}") + 1) if code != ord("<")], np.uint8)


def packed(text: str) -> str:
    """The first digit says how many bytes only fill up the last word."""
    content = zlib.compress(str(text).encode(), 9)
    words = np.frombuffer(content + bytes(spare := -len(content) % 4), ">u4")
    digits = words[:, None] // 85 ** np.arange(4, -1, -1, dtype=np.uint32) % 85
    return str(spare) + _DIGITS[digits].tobytes().decode()


@cache
def packed_plotly() -> str:
    # Not imported: a node writes pages too, and would keep all of Plotly in memory for this one file.
    script = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
    return packed(script.read_text("utf-8"))
