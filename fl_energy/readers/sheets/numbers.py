"""Text cells as numbers, with the decimal mark decided from the whole file."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from fl_energy.readers.options import ReadOptions
from fl_energy.readers.vocabulary import DIGIT_GROUPING, NUMBER, looks_like, mostly

_MISSING = (
    "|[-?*\u2013\u2014]+"
    r"|\.|n\.?/?[adv]\.?|[-+]?nan|[-+]?inf(?:inity)?|nat|<na>|null|none|nil|missing|no data|\\n"
    r"|unavailable|unknown|undefined|not available|n/e"
    r"|#n/?[av]|#[a-z/0]+[!?]"
)
_SENTINELS: tuple[float, ...] = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
# Of NSRDB and TMY3, of Campbell's loggers, and of NOAA.
_SENTINELS += (-9900.0, -7999.0, -6999.0, -7777.0, -8888.0)
_UNIT_SUFFIX = r"\s?(?:[kKM]?[wW]h?|%|°C?|m/s|V|A)$"
_YES = "true|yes|y|on|x|ja|wahr|oui|vrai|s[ií]|sim|curtailed|islanded"
_NO = "false|no|n|off|nein|nee|falsch|non|faux|n[aã]o|normal"
# A writer of decimals that drops zeros would show a short fraction within this many values.
_GROUPED_VALUES_TO_TRUST = 60
_MOST_WORDS_OF_A_SWITCH = 6


def _spelling(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:\{thousands}\d{{3}})+|\d{{1,3}}(?:{DIGIT_GROUPING}\d{{3}})+"
    return rf"[-+]?(?:(?:{whole})(?:\{decimal}\d*)?|\{decimal}\d+)(?:e[-+]?\d+)?"


_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = {decimal: _spelling(decimal, thousands) for decimal, thousands in _OTHER_MARK.items()}


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray
    # By row: cells that are neither a number nor a mark for a missing one.
    unread: pd.Series
    cure: str
    unit: str = ""
    sentinels: int = 0
    is_switch: bool = False


@dataclass(frozen=True)
class _Distinct:
    """A column's distinct texts, and which decimal marks each allows."""

    codes: np.ndarray
    texts: pd.Series
    missing: np.ndarray
    fits: dict[str, np.ndarray]
    unit: str

    def votes(self, decimal: str) -> int:
        return int((self.fits[decimal] & ~self.fits[_OTHER_MARK[decimal]]).sum())

    def two_ways(self) -> np.ndarray:
        return self.fits["."] & self.fits[","] & self.texts.str.contains(r"[.,]").to_numpy()


def parse_numbers(
    cells: pd.DataFrame, options: ReadOptions, points_may_group: bool
) -> tuple[dict[str, Numbers], str | None]:
    """Every column, and the file's decimal mark if anything shows it."""
    columns = {name: _distinct(column, options) for name, column in cells.items()}
    own = {name: _own_decimal(column) for name, column in columns.items()}
    shown = {decimal for decimal in own.values() if decimal}
    of_file = options.format.decimal or (shown.pop() if len(shown) == 1 else None)
    parsed = {}
    for name, column in columns.items():
        decimal = options.format.decimal or own[name] or of_file or options.dialect.decimal
        parsed[name] = _convert(cells[name], column, decimal or _by_default(column, points_may_group), options)
    return parsed, of_file


def _distinct(cells: pd.Series, options: ReadOptions) -> _Distinct:
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct).str.replace("\u2212", "-")
    missing = (looks_like(texts, _MISSING) | texts.isin(options.format.missing or [])).to_numpy()
    unit = ""
    if mostly(texts[~missing], rf"{NUMBER}{_UNIT_SUFFIX}"):
        # Only the first value's unit goes: a column that mixes W and kW must not read as one.
        unit = texts[~missing].head(500).str.extract(f"({_UNIT_SUFFIX})")[0].dropna().iloc[:1].str.strip().sum() or ""
        texts = texts.str.removesuffix(unit).str.strip()
    fits = {decimal: looks_like(texts, spelling).to_numpy() & ~missing for decimal, spelling in _SPELLINGS.items()}
    return _Distinct(codes.astype(np.int32), texts, missing, fits, unit)


def _own_decimal(column: _Distinct) -> str | None:
    points, commas = column.votes("."), column.votes(",")
    return None if points == commas == 0 else "." if points >= commas else ","


def _by_default(column: _Distinct, points_may_group: bool) -> str | None:
    """For a column in which every mark has three digits after it, in a file that shows no other."""
    marked = column.texts[column.two_ways()]
    has_commas = marked.str.contains(",").any()
    if marked.empty or not (has_commas or points_may_group):
        return "."
    if len(marked) >= _GROUPED_VALUES_TO_TRUST and looks_like(column.texts, r"-?[1-9]\d\d").any():
        return "." if has_commas else ","
    return None


def _convert(cells: pd.Series, column: _Distinct, decimal: str | None, options: ReadOptions) -> Numbers:
    readable = column.fits[decimal] if decimal else column.fits["."] & ~column.two_ways()
    if not readable.any() and 0 < (~column.missing).sum() <= _MOST_WORDS_OF_A_SWITCH:
        yes, no = (looks_like(column.texts, words).to_numpy() for words in (_YES, _NO))
        if (yes | no | column.missing).all():
            return Numbers(np.where(column.missing, np.nan, yes)[column.codes], cells[:0], "", is_switch=True)
    plain = column.texts[readable]
    if plain.str.contains(r"[^-+.\deE]" if decimal != "," else r"[^-+\deE]").any():
        plain = plain.str.replace(rf"\{_OTHER_MARK[decimal or '.']}|{DIGIT_GROUPING}", "", regex=True)
        plain = plain.str.replace(",", ".")
    values = np.full(len(column.texts), np.nan)
    values[readable] = pa.array(plain).cast(pa.float64()).to_numpy(zero_copy_only=False)
    values[np.isinf(values)] = np.nan
    if marks := options.format.missing:
        values[np.isin(values, pd.to_numeric(marks, errors="coerce"))] = np.nan
    sentinel = np.zeros(len(values), dtype=bool) if marks == [] else _sentinels(values)
    values[sentinel] = np.nan

    cure = f"is not a number. Correct it, or list it in {options.key('missing')}."
    if decimal is None:
        cure = f"may have a decimal or a thousands mark, and no other value decides it. Set {options.key('decimal')}."
    unread = cells[(~readable & ~column.missing)[column.codes]]
    return Numbers(values[column.codes], unread, cure, column.unit, int(sentinel[column.codes].sum()))


def _sentinels(values: np.ndarray) -> np.ndarray:
    """-999 and its kin stand for a missing value only where no real one comes near them."""
    suspect = np.isin(values, _SENTINELS)
    lowest_real = np.nanmin(values[~suspect], initial=0)
    return suspect & (values < 2 * lowest_real)
