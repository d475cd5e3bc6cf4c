"""What cells and headings look like, in the languages that exports usually come in."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fl_energy.memo import memoised

MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan ene gen jän",
            "feb fév fev",
            "mar mär mrz mrt maa",
            "apr avr abr",
            "may mai mag mei",
            "jun juin giu",
            "jul juil lug",
            "aug aoû aou ago",
            "sep set",
            "oct okt out ott",
            "nov",
            "dec dez déc dic",
        ),
        start=1,
    )
    for name in names.split()
}

_SAMPLE_CELLS = 500
_LETTER = "[a-zà-ÿ]"
_MONTH = rf"(?:{'|'.join(MONTHS)}){_LETTER}*\.?"
_DASH = "\u2013"
_MARK = r"\s?[-/.]\s?"
# Shapes only: 31/02/2024 must count as a date, so that it is reported rather than skipped.
DATE = (
    rf"(?:{_LETTER}{{2,10}}\.?,?\s+)?(?:"
    rf"\d{{4}}{_MARK}\d\d?{_MARK}\d\d?\.?|\d\d?{_MARK}\d\d?{_MARK}\d{{2,4}}\.?|\d{{4}}年\d\d?月\d\d?日"
    r"|[0-3]?\d [0-3]?\d (?:19|20)\d\d|(?:19|20)\d\d [01]\d [0-3]\d"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*(?:de )?{_MONTH}[-/, ]*(?:de )?\d{{2,4}}"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{2,4}})"
)
COMPACT_STAMP = r"\d{8}[T:_ ]\d\d?(?::?\d\d){0,2}(?:Z|[+-]\d\d:?\d\d)?"
# Stamps that are plain numbers.
COMPACT = r"(?:199|20\d)\d[01]\d[0-3]\d(?:\d\d){0,3}|19\d\d[01]\d[0-3]\d"
EPOCH = r"1\d{9}(?:\d{3}){0,3}(?:\.\d+)?"
YEAR_NUMBER = r"(?:19|20)\d\d(?:\.0)?"
# Spreadsheets write a bare time of day with their day zero in front.
DAY_ZERO = "(?:1899|1900|1970)-.*"
CLOCK = r"\d\d?(?:[:h]\d\d[^;|\t]*|\s?[ap]\.?m\.?|h)"
STAMP = rf"(?:\d\d?:[\d:]+(?:\s?[ap]m)?,?\s+)?{DATE}(?:(?:,?\s+|[T_:/])[-\d][\w:.,+/()\[\] {_DASH}-]*)?|{COMPACT_STAMP}"
DIGIT_GROUPING = "[ '\u2019\u00a0\u202f]"
NUMBER = "[-+\u2212]?" rf"[.,]?\d(?:[\d.,]|{DIGIT_GROUPING})*(?:e[-+]?\d+)?"
TOTAL = r"(?:grand |sub-?)?(?:totaa?l[es]?|sum|summe|somme|suma|soma|som|gesamt\w*)\b.*"
COMMENT = r"(?:#|//)(?:[^N]|N[^/]|$).*"

_UNITS = (
    r"[kmg]?(?:wh?|va|varh?|wp)(?:/m[2²]|/kwp)?|[km]?[va]|hz|%|°[cf]?|deg(?:rees)?\s?[cf]?|m/s|km/h|h?pa|mm|m[3³]|-"
)
UNIT_IN_BRACKETS = rf" ?[(\[](?:{_UNITS})[)\]]$"
_ZONE = r"(?:utc|gmt)(?: ?[+-][\d:]+)?|[ce]es?t|cet/cest|mes?z"
UNIT = rf"\[.*\]|\(.*\)|units?|{_UNITS}|(?:[dmyhs]{{1,4}}[-/.: T]){{1,6}}[dmyhs]{{1,4}}|local|{_ZONE}"


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _words("year yr yyyy jahr annee ano anno jaar")
MONTH = _words("month mo mon mm monat mois mes mese maand")
DAY = _words("day dy dd tag jour dia giorno dag")
DAY_OF_YEAR = _words("doy yday jday dayofyear julian jd")
HOUR = _words("hour hours hr hh he stunde heure hora ora uur")
MINUTE = _words("minute minutes min mn minuto minuut")
TIME = DAY | _words("time timestamp datetime date ts t epoch unix unixtime utc zeit zeitstempel datum fecha data tijd")
START = _words("start starting from begin beginning von beginn debut inicio inizio desde van vanaf ab dal inici")
END = _words("end ending until to bis ende fin fim fine hasta tot he")
# The site, the time and the target, as Nixtla's libraries name them.
LONG_FORMAT = ("unique_id", "ds", "y")
SITE = _words(
    "site plant park station turbine wtg customer client household house home building prosumer meter device "
    "inverter system location asset id lclid nmi mpan ean cups pod prm cpe anlage standort zahlpunkt"
)
REGISTER = _words(
    "register channel quantity variable measure measurement metric parameter signal obis type category "
    "entity sensor tag"
)
UNIT_COLUMN = _words("unit units uom einheit unite unidad unidade unita eenheid")
ISSUE = _words(
    "issue issued issuance issuetime issuedate init inittime initialization initialisation initialized initialised "
    "vintage ausgabe ausgabezeit emision emissao"
)
# These two also head columns of ordinary files.
MAYBE_ISSUE = _words(
    "reference ref reftime referencetime run runtime rundate modelrun base basetime origin cycle initial analysis "
    "published publish publication release released asof as"
)
MAYBE_LEAD = _words("step steps timestep horizon horizont horizonte tau")
# When a row was stored, which need not be when it was issued.
RECORDED = _words(
    "created creation updated modified fetched retrieved downloaded generated received version revision revised"
)
# When a forecast was made or came to hand. These count only in a file that names no issue.
AT_HAND = _words("calc calculated calculation belief fetch fetched retrieved retrieval downloaded")
LEAD = _words("lead leads leadtime ahead hors fhr fhour fxx vorlauf vorlaufzeit echeance")
VALID = _words("valid validity validtime target delivery")
BESIDE_TIME = _words("forecast fcst fc model nwp prediction at of on for gmt local z iso interval period hour dt")


def units_in(name: str) -> set[str]:
    return {word for word in words_of(name) if re.fullmatch(r"[kmg]?wh?", word)}


def words_of(heading: str) -> set[str]:
    """Lower case, without accents, split at punctuation and at camel case."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading))
    return set(re.findall(r"[a-z]+", plain.encode("ascii", "ignore").decode().lower()))


def names_issue(heading: str, issue_words: frozenset[str] = ISSUE | MAYBE_ISSUE) -> bool:
    core = words_of(heading) - TIME - HOUR - BESIDE_TIME
    return bool(core) and core <= issue_words


def matches(cells: pd.Series | pa.Array | list[str], pattern: str) -> np.ndarray:
    # Through Arrow, because pandas falls back to matching cell by cell in Python.
    found = pc.match_substring_regex(pa.array(cells, pa.large_string()), f"(?is)^(?:{pattern})$")
    return np.asarray((found.fill_null(False) if found.null_count else found).to_numpy(zero_copy_only=False))


def looks_like(cells: pd.Series, pattern: str) -> pd.Series:
    return pd.Series(matches(cells, pattern), cells.index, copy=False)


def mostly(cells: pd.Series, pattern: str) -> bool:
    for looked_at in (_SAMPLE_CELLS, 100 * _SAMPLE_CELLS):
        first = pa.array(cells.array[:looked_at], pa.large_string())
        if len(filled := first.filter(pc.not_equal(first, "").fill_null(True))) >= min(_SAMPLE_CELLS, len(cells)):
            break
    return len(filled) > 0 and _mostly(filled[:_SAMPLE_CELLS], pattern)


@memoised
def _mostly(cells: pa.Array, pattern: str) -> bool:
    return bool(matches(cells, pattern).mean() > 0.5)
