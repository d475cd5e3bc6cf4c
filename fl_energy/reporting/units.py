"""The unit that a column's name shows."""

import re

_PREFIXED = {
    f"{prefix}{base}".lower(): f"{prefix}{base}"
    for prefix in ("k", "M", "G")
    for base in ("W", "Wh", "VA", "VAh", "var", "varh", "J")
} | {"wh": "Wh"}
# In brackets a unit is taken as written, since mW is not MW.
_BRACKETED = re.compile(r"[(\[]\s*((?:[kmMG]?(?:Wh?|VAh?|J)|%|°[CF]|m³|m/s)(?:/(?:kWp?|m²|m2|h|d))?)\s*[)\]]")
# Next to a unit, these make it part of another.
_COMPOUNDING = {"/", "per", "pro", "m2", "m²", "kwp", "h", "eur", "usd", "gbp", "€", "$", "£"}


def unit_of(column: str) -> str | None:
    """None where in doubt: a wrong unit misleads more than none."""
    if bracketed := set(_BRACKETED.findall(column)):
        return bracketed.pop() if len(bracketed) == 1 else None
    words = re.findall(r"[^\W_]+|[/€$£]", column.lower())
    known = _PREFIXED | ({"w": "W"} if "power" in words else {})
    units = {
        known[word]
        for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False)
        # After a number, it is a plant's rating or a factor.
        if word in known and not before.isdigit() and not {before, after} & _COMPOUNDING
    }
    return units.pop() if len(units) == 1 else None
