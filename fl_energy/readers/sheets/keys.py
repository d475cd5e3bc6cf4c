"""Columns that say whose reading a row is, or of which register."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from fl_energy.readers import vocabulary
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.times.stamps import Stamps
from fl_energy.readers.times.time_columns import column_named
from fl_energy.readers.vocabulary import CLOCK, NUMBER, STAMP, TOTAL, looks_like, mostly, words_of

MAX_REGISTERS = 200

# More repeated stamps than this share are a layout, not the hour that autumn repeats.
_LAYOUT_SHARE = 0.1
_BESIDE_SITE = {"name", "code", "no", "number", "key", "lc", "lid"}
_METER = {"meter", "device", "id", "ean", "mpan", "cups", "pod", "prm", "zahlpunkt"}
_ELECTRICITY = re.compile(r"ele[ckt]+ri\w*|elec|strom|stroom|kwh")
_OTHER = re.compile(r"(?:aard|erd)?ga[sz]|water|wasser|eau|agua|acqua|heat|(?:fern)?warme|warmte|therms?|m")
_BESIDE = {"usage", "use", "consumption", "meter", "natural", "verbruik", "verbrauch", "hot", "cold", "district"}
_MOST_MEDIA = 5
_HOUR = 3_600_000_000


def find_keys(cells: pd.DataFrame, times: Stamps | np.ndarray, options: ReadOptions) -> tuple[str | None, list[str]]:
    """The site column, if any, and the columns that together name a register. Forecasts number their `times`."""
    settings = options.format
    instants = _on_shared_ticks(times.as_numbers(), cells) if isinstance(times, Stamps) else times
    all_differ = pd.Index(instants).is_unique

    def repeated(*keys: str) -> float:
        if all_differ:
            return 0.0
        return pd.DataFrame({"": instants} | {key: cells[key].array for key in keys}).duplicated().mean()

    def groups_rows(name: str) -> bool:
        return 1 < cells[name].nunique() <= len(cells) / 2

    registers = []
    if settings.register_column:
        registers = [column_named(settings.register_column, cells, options.key("register_column"))]
    site, medium = None, media_column(cells) if settings.register_column is None else None
    if settings.site_column:
        site = column_named(settings.site_column, cells, options.key("site_column"))
    elif settings.site_column is None and options.is_long and {vocabulary.LONG_FORMAT[0], "y"} <= {*cells}:
        site = vocabulary.LONG_FORMAT[0]
    elif settings.site_column is None:
        for name in cells.columns.drop(registers):
            words = words_of(name)
            # A meter's number that merely changes one day is a new meter, not another site.
            if may_name_sites(name):
                # Nor is the gas meter.
                beside = [medium] if medium and names_a_meter(name) else []
                named_so = "site" in words and not mostly(cells[name], r"[-+]?\d*[.,]\d+")
                if named_so or (repeated(name, *beside) < repeated(*beside) - _LAYOUT_SHARE and groups_rows(name)):
                    site = name
                    break

    keys = [site] if site else []
    while settings.register_column is None and (before := repeated(*keys, *registers)) > _LAYOUT_SHARE:
        hinted = {name: bool(words_of(name) & vocabulary.REGISTER) for name in cells.columns.drop(keys + registers)}
        labels = [name for name in hinted if (hinted[name] or not mostly(cells[name], NUMBER)) and groups_rows(name)]
        after = {name: repeated(*keys, *registers, name) for name in labels}
        best = min(
            after,
            key=lambda name: (after[name], not hinted[name], bool(words_of(name) & vocabulary.UNIT_COLUMN)),
            default=None,
        )
        if best is None or after[best] > before - _LAYOUT_SHARE / 2:
            break
        registers.append(best)
    if medium and medium not in keys + registers:
        if not (site and not names_a_meter(site) and _determines(cells, [site], medium)):
            registers = registers if registers and _determines(cells, registers, medium) else [medium, *registers]
    elif settings.register_column is None and settings.duplicates == "refuse" and not registers:
        any_repeat = isinstance(times, Stamps) and repeated(*keys) > 0
        small = (
            name for name in cells.columns.drop(keys) if _has_small_register(cells, name, keys, instants, any_repeat)
        )
        registers = list(islice(small, 1))
    return site, registers


def may_name_sites(heading: str) -> bool:
    words = words_of(heading)
    return bool(words & vocabulary.SITE) and words <= vocabulary.SITE | _BESIDE_SITE


def names_a_meter(heading: str) -> bool:
    words = words_of(heading)
    return bool(words & _METER) and words <= _METER | _BESIDE_SITE


def _determines(cells: pd.DataFrame, keys: list[str], other: str) -> bool:
    return bool((cells.groupby(keys)[other].nunique() == 1).all())


def _has_small_register(
    cells: pd.DataFrame, name: str, keys: list[str], instants: np.ndarray, any_repeat: bool
) -> bool:
    """Its few rows lie on the stamps of another register, or are those of another entity amid them."""
    words = words_of(name)
    if not (hinted := bool(words & vocabulary.REGISTER)) and (not any_repeat or mostly(cells[name], NUMBER)):
        return False
    if mostly(cells[name], rf"{STAMP}|{CLOCK}|-?\d*[.,]\d+") or (keys and _determines(cells, keys, name)):
        return False
    counts = cells[name].value_counts()
    if not 1 < len(counts) <= MAX_REGISTERS or "" in counts or looks_like(cells[name], TOTAL).any():
        return False
    few = (cells[name] != counts.index[0]).to_numpy()
    if "entity" in words:
        return bool(instants[few].min() < instants[~few].max() and instants[few].max() > instants[~few].min())
    stamped = cells.assign(**{"": instants})
    shared = stamped.duplicated(["", *keys], keep=False) & ~stamped.duplicated(["", *keys, name], keep=False)
    differs = ~stamped.drop(columns=name).duplicated(keep=False)
    if not (shared & differs).to_numpy()[few].mean() > 0.5:
        return False
    # A flag for the hour that autumn repeats marks one hour a year.
    years, hours = np.ptp(instants) / (365 * 24 * _HOUR), len(np.unique(instants[few] // _HOUR))
    return bool((hinted and not mostly(cells[name], NUMBER)) or hours > 2 * (years + 1))


def _on_shared_ticks(instants: np.ndarray, cells: pd.DataFrame) -> np.ndarray:
    """Sensors that report by their own clocks never share a stamp, but they do share a step."""
    for name, labels in cells.items():
        if words_of(name) & (vocabulary.REGISTER | vocabulary.SITE) and not mostly(labels, NUMBER):
            step = pd.Series(instants, labels.array).sort_values().groupby(level=0).diff().median()
            if 1 < labels.nunique() <= MAX_REGISTERS and step > 1.5 * np.ptp(instants) / len(instants):
                return np.rint(instants / step).astype(int)
    return instants


def labels_of(cells: pd.DataFrame, keys: list[str]) -> pd.Series:
    labels = cells[keys[0]]
    for key in keys[1:]:
        labels = (labels + " " + cells[key]).str.strip()
    if (labels == "").any():
        raise FormatError(f"{keys[0]!r} is empty, so the row belongs nowhere. Fill it in.", (labels == "").idxmax())
    return labels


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
