"""A column of leads, as elapsed time."""

import re

import numpy as np
import pandas as pd

from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.vocabulary import words_of

UNIT_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanoseconds",
        1e-6: "us microseconds",
        1e-3: "ms milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "m min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "w week weeks",
    }.items()
    for name in names.split()
}
# Loose, so that a faulty lead is reported rather than its column overlooked.
LEAD = r"(?:t?[-+]|pt?|f)?\s?[.,]?\d.*"

_LONGEST = 366 * 86400
_AMOUNT = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
_PART = rf"({_AMOUNT})\s*([a-z]+)[\s,]*"
_SPELLED = re.compile(rf"(?P<parts>(?:{_PART})*)(?:\+?(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?)?")
# Without months and years, which have no fixed length.
_ISO = re.compile(rf"p((?:{_AMOUNT}[wd])*)(?:t((?:{_AMOUNT}[hms])+))?")


def read_leads(cells: pd.Series, caption: str, stored_unit: str | None, options: ReadOptions) -> tuple[np.ndarray, str]:
    """The leads, and a remark on their unit. `caption` is the whole header; `stored_unit` is Parquet's own."""
    stated = sorted(words_of(caption) & UNIT_SECONDS.keys())
    unit = stored_unit or options.format.lead_unit or (stated[0] if stated else None)
    cure = f"Correct it, or set {options.key('lead_unit')} or {options.key('lead_column')}."
    unclear = len({UNIT_SECONDS[word] for word in stated}) > 1 or "month" in caption.lower()
    # Under "step (3h)", a 2 may be two hours or two steps.
    unclear = unclear or any(word in UNIT_SECONDS for word in re.findall(r"\d\s?([a-z]+)", caption.lower()))
    codes, texts = pd.factorize(cells)
    seconds, any_bare = np.empty(len(texts)), False
    for position, text in enumerate(texts):
        plain = re.sub(r"^(?:t?\+|f)\s?", "", text.lower())
        try:
            if re.fullmatch(_AMOUNT, plain):
                if unclear and not (stored_unit or options.format.lead_unit):
                    raise ValueError("has no clear unit")
                seconds[position], any_bare = _bare(float(plain.replace(",", ".")), unit), True
            else:
                seconds[position] = _spelled(plain)
            if seconds[position] > _LONGEST:
                raise ValueError("is a lead of over a year")
        except ValueError as fault:
            row = cells.index[np.argmax(codes == position)]
            raise FormatError(f"{text[:60]!r} in {cells.name!r} {fault}. {cure}", row) from None
    remark = "" if stored_unit or not any_bare else f" (in {unit})" if unit else " (taken as hours)"
    return np.round(seconds * 1e6).astype("timedelta64[us]")[codes], remark


def _bare(number: float, unit: str | None) -> float:
    seconds = number * UNIT_SECONDS[unit or "h"]
    if number.is_integer() or seconds > _LONGEST:
        return seconds
    # An odd fraction is in another unit, as spreadsheets keep durations in days, or has a thousands mark.
    tick = 60 if unit else 300
    rounded = round(seconds / tick) * tick
    if not rounded or abs(seconds - rounded) > 2:
        raise ValueError("is no whole number of minutes" if unit else "is an odd number of hours, and may be days")
    return rounded


def _spelled(text: str) -> float:
    iso = _ISO.fullmatch(text)
    spelled = "".join(iso.groups("")) if iso else text
    match = _SPELLED.fullmatch(spelled) if 0 < len(spelled) < 60 else None
    parts = re.findall(_PART, match["parts"]) if match else []
    if not match or any(unit not in UNIT_SECONDS for _, unit in parts):
        raise ValueError("is no lead of zero or more, such as 3, 90min or PT3H")
    clock = sum(float(match[unit] or 0) * UNIT_SECONDS[unit] for unit in "hms")
    return clock + sum(float(amount.replace(",", ".")) * UNIT_SECONDS[unit] for amount, unit in parts)
