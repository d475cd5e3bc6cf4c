"""Exports that hold a gas, water or heat meter beside the electricity."""

import re

import pandas as pd

from fl_energy.readers.vocabulary import words_of

_ELECTRICITY = re.compile(r"ele[ckt]+ri\w*|elec|strom|stroom|kwh")
_OTHER = re.compile(r"(?:aard|erd)?ga[sz]|water|wasser|eau|agua|acqua|heat|(?:fern)?warme|warmte|therms?|m")
_BESIDE = {"usage", "use", "consumption", "meter", "natural", "verbruik", "verbrauch", "hot", "cold", "district"}
_MOST_MEDIA = 5


def is_electricity(label: str) -> bool:
    return _names(label, _ELECTRICITY)


def media_column(cells: pd.DataFrame) -> str | None:
    """One whose values are electricity and other media, or their units: kWh and m³."""
    found = []
    for name, column in cells.items():
        if column.iloc[0][:1].isalpha() and 1 < len(labels := column.unique()) <= _MOST_MEDIA:
            electric = [is_electricity(label) for label in labels]
            others = [_names(label, _OTHER) for label in labels]
            if any(electric) and any(others) and sum(electric) + sum(others) == len(labels):
                found.append((any(label.lower() == "kwh" for label in labels), name))
    return min(found)[1] if found else None


def _names(label: str, medium: re.Pattern[str]) -> bool:
    words = words_of(label) - _BESIDE
    return bool(words) and all(map(medium.fullmatch, words))
